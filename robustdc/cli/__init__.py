"""The command line."""

from robustdc.cli.commands import main

__all__ = ["main"]
