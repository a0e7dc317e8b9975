"""The command line."""

from robustdc.cli import commands, identify  # noqa: F401 - each registers its commands
from robustdc.cli.application import app, main

__all__ = ["app", "main"]
