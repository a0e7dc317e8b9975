"""The commands. Numerical code is imported inside them, so that `--help` is quick."""

from __future__ import annotations

from typing import Annotated

import typer

import robustdc as rdc
from robustdc.cli.arguments import (
    At,
    Case,
    Debug,
    Json,
    MethodName,
    MoreAt,
    Repair,
    Report,
    Scheduler,
    Seed,
    Starts,
    Workers,
    load_case,
    read_design,
)
from robustdc.cli.running import Run

app = typer.Typer(
    help="Design a process and its control together under uncertainty, and verify the design.",
    epilog="Exit status: 0 done and verified; 1 violated, stopped or no feasible design; 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"robustdc {rdc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version and exit.")] = False,
) -> None:
    """Options of the program as a whole."""


@app.command("list")
def list_cases(json: Json = None, report: Report = None, debug: Debug = False) -> None:
    """List the shipped cases."""
    with Run(json, report, debug) as run:
        run.finish_listing(rdc.designs.names())


@app.command()
def design(
    case: Case,
    method: MethodName = "auto",
    repair: Repair = True,
    starts: Starts = 1,
    seed: Seed = 0,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="FILE", help="Record the work here, and resume from it.")
    ] = None,
    json: Json = None,
    report: Report = None,
    debug: Debug = False,
) -> None:
    """Find the cheapest design that holds every limit, and verify it."""
    with Run(json, report, debug, checkpoint) as run:
        problem, options = load_case(case), {"checkpoint": checkpoint, **run.spread(workers, scheduler)}
        run.finish(
            rdc.design(problem, method, repair=repair, starts=starts, seed=seed, progress=run.progress, **options)
        )


@app.command()
def analyze(
    case: Case,
    more: MoreAt = None,
    at: At = None,
    method: MethodName = "auto",
    seed: Seed = 0,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    json: Json = None,
    report: Report = None,
    debug: Debug = False,
) -> None:
    """Show a method's envelopes at a fixed design, without attacking it."""
    with Run(json, report, debug) as run:
        run.finish(
            rdc.analyze(load_case(case), read_design(at, more), method, seed=seed, **run.spread(workers, scheduler))
        )


@app.command()
def verify(
    case: Case,
    more: MoreAt = None,
    at: At = None,
    seed: Seed = 0,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    json: Json = None,
    report: Report = None,
    debug: Debug = False,
) -> None:
    """Attack a fixed design on the nonlinear plant."""
    with Run(json, report, debug) as run:
        run.finish(rdc.verify(load_case(case), read_design(at, more), seed=seed, **run.spread(workers, scheduler)))


@app.command()
def compare(
    case: Case,
    methods: Annotated[
        str | None, typer.Option(metavar="M,M,...", help="By default the usual ones for the disturbances.")
    ] = None,
    repair: Repair = True,
    starts: Starts = 1,
    seed: Seed = 0,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    json: Json = None,
    report: Report = None,
    debug: Debug = False,
) -> None:
    """Design by several methods, verify each design in the same way, and show one table."""
    with Run(json, report, debug) as run:
        problem, options = load_case(case), {"progress": run.progress, **run.spread(workers, scheduler)}
        comparison = rdc.compare(problem, methods, repair=repair, starts=starts, seed=seed, **options)
        run.finish_comparison(comparison)


def main() -> None:
    """Run the command line."""
    app(prog_name="robustdc")
