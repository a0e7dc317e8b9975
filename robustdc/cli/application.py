"""The program, and the options that its commands share."""

from __future__ import annotations

import functools
import gc
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from robustdc._version import __version__
from robustdc.cli.running import Run

#: Garbage is collected after this many new objects. At Python's own few hundred, that is a tenth of a small design.
_YOUNG_OBJECTS = 50_000

app = typer.Typer(
    help="Design a process and its control together under uncertainty, and verify the design.",
    epilog="Exit status: 0 done and verified; 1 violated, stopped, not proved or no feasible design; 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(name: str, kind: Any, default: Any, text: str, metavar: str | None = None) -> inspect.Parameter:
    annotation = Annotated[kind, typer.Option(f"--{name}", metavar=metavar, help=text)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


_OF_A_STUDY = [
    _option("seed", int, 0, "For everything that is random.", "N"),
    _option("workers", int, 1, "Local processes for independent work.", "N"),
    _option("scheduler", str | None, None, "Run independent work on this Dask cluster.", "ADDRESS"),
    _option("verbose", bool, False, "Log each stage, and why it ended, on standard error."),
]
_OF_EVERY_COMMAND = [
    _option("json", str | None, None, "Write the result as JSON; - is standard output.", "FILE"),
    _option("report", str | None, None, "Write a self-contained report.", "FILE.html"),
    _option("debug", bool, False, "Show full tracebacks."),
]


def command(name: str, *, study: bool = False) -> Callable[[Callable[..., None]], None]:
    """Register `function(run, ...)` as a command, with the shared options added and handed to its `Run`."""
    shared = [*(_OF_A_STUDY if study else ()), *_OF_EVERY_COMMAND]

    def register(function: Callable[..., None]) -> None:
        @functools.wraps(function)
        def invoke(**given: Any) -> None:
            with Run(checkpoint=given.get("checkpoint"), **{x.name: given.pop(x.name) for x in shared}) as run:
                function(run, **given)

        _, *own = inspect.signature(function, eval_str=True).parameters.values()
        vars(invoke)["__signature__"] = inspect.Signature([*own, *shared])
        invoke.__annotations__ = {x.name: x.annotation for x in (*own, *shared)}
        app.command(name)(invoke)

    return register


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"robustdc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version and exit.")] = False,
) -> None:
    """Options of the program as a whole."""


def main() -> None:
    """Run the command line."""
    gc.set_threshold(_YOUNG_OBJECTS)
    try:
        app(prog_name="robustdc")
    finally:
        gc.freeze()  # the process is about to end, so a last collection would gain nothing
