"""`python -m robustdc`."""

from robustdc.cli import main

if __name__ == "__main__":
    main()
