"""The command line."""

from robustdc.cli.commands import app, main
from robustdc.cli.identify import identify

app.command()(identify)

__all__ = ["main"]
