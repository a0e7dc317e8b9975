"""Whole-process time and memory of the verified mixing-tank designs, and of `--help`."""

from measuring import report

if __name__ == "__main__":
    report("--help")
    for case in ("mixing-tank-1", "mixing-tank-2"):
        for method in ("mu-sim", "mu", "gamma", "peak"):
            report("design", case, "--method", method)
