"""The commands on design problems. Numerical code is imported inside them, so that `--help` is quick."""

from __future__ import annotations

import json
from typing import Annotated

import typer

import robustdc as rdc
from robustdc._display import printable
from robustdc.cli.application import command
from robustdc.cli.arguments import load_case, read_design, read_values
from robustdc.cli.running import Run

_METHODS = "auto, gamma, peak, mu, mu-sim, pse, pse-trust, pse-stochastic, frequency, enclosure, dynopt or sequential."

Case = Annotated[str, typer.Argument(metavar="CASE", help="A shipped name, or file.py[:name].")]
Method = Annotated[str, typer.Option(metavar="M", help=_METHODS)]
Methods = Annotated[str | None, typer.Option(metavar="M,M,...", help="By default the usual ones for the disturbances.")]
Repair = Annotated[bool, typer.Option(help="Back off and solve again if the verification breaks a limit.")]
Starts = Annotated[int, typer.Option(metavar="N", help="Searches from different starting points.")]
Checkpoint = Annotated[str | None, typer.Option(metavar="FILE", help="Record the work here, and resume from it.")]
At = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE ... | FILE", help="Decisions and constants, or a result's JSON."),
]
Vary = Annotated[str, typer.Option(metavar="NAME", help="A constant, a decision, or an end such as T.high.")]
Values = Annotated[str, typer.Option(metavar="A,B,... | FIRST:LAST:COUNT", help="Listed, or evenly spaced.")]
Clear = Annotated[bool, typer.Option("--clear", help="Remove them all. Each is compiled again when it is needed.")]
MoreAt = Annotated[list[str] | None, typer.Argument(metavar="", hidden=True)]  # lets one --at take several values


@command("list")
def _list(run: Run) -> None:
    """List the shipped cases."""
    run.finish_listing(rdc.designs.names())


@command("design", study=True)
def _design(
    run: Run,
    case: Case,
    method: Method = "auto",
    repair: Repair = True,
    starts: Starts = 1,
    checkpoint: Checkpoint = None,
) -> None:
    """Find the cheapest design that holds every limit, and verify it."""
    problem, options = load_case(case), {"checkpoint": checkpoint, "progress": run.progress, **run.study_options()}
    result = rdc.design(problem, method, repair=repair, starts=starts, **options)
    run.finish(result, good=result.verified)


@command("analyze", study=True)
def _analyze(run: Run, case: Case, more: MoreAt = None, at: At = None, method: Method = "auto") -> None:
    """Show a method's envelopes at a fixed design, without verifying it."""
    result = rdc.analyze(load_case(case), read_design(at, more), method, **run.study_options())
    run.finish(result, good=result.status is rdc.Status.UNVERIFIED)


@command("verify", study=True)
def _verify(run: Run, case: Case, more: MoreAt = None, at: At = None) -> None:
    """Try to falsify a fixed design on the nonlinear plant."""
    result = rdc.verify(load_case(case), read_design(at, more), **run.study_options())
    run.finish(result, good=result.verified)


@command("prove")
def _prove(run: Run, case: Case, more: MoreAt = None, at: At = None) -> None:
    """Try to prove that a fixed design holds every limit on the nonlinear plant."""
    proof = rdc.prove(load_case(case), read_design(at, more))
    run.finish(proof, good=proof.holds)


@command("compare", study=True)
def _compare(run: Run, case: Case, methods: Methods = None, repair: Repair = True, starts: Starts = 1) -> None:
    """Design by several methods, verify each design in the same way, and show one table."""
    problem, options = load_case(case), {"progress": run.progress, **run.study_options()}
    comparison = rdc.compare(problem, methods, repair=repair, starts=starts, **options)
    run.finish(comparison, good=all(result.verified for result in comparison))


@command("sweep", study=True)
def _sweep(
    run: Run, case: Case, vary: Vary, values: Values, method: Method = "auto", repair: Repair = True, starts: Starts = 1
) -> None:
    """Design at several values of a constant, limit or range, and show the trade-off."""
    numbers = read_values(values)
    problem, options = load_case(case), {"progress": run.progress, **run.study_options()}
    sweep = rdc.sweep(problem, vary, numbers, method, repair=repair, starts=starts, **options)
    run.finish(sweep, good=len(sweep) == len(numbers) and all(result.verified for result in sweep))


@command("cache")
def _cache(run: Run, clear: Clear = False) -> None:
    """Show where the compiled models are kept and what room they take, or remove them."""
    from rich.console import Group
    from rich.text import Text

    from robustdc.report import html
    from robustdc.simulation.integrators import cache

    before = len(cache.files())
    if clear:
        cache.clear()
    folder, files = cache.folder(), cache.files()
    size = sum(status.st_size for status in files.values())
    if folder is None:
        lines = ["The cache is off, because ROBUSTDC_CACHE says so."]
    else:
        lines = [f"Folder: {folder}", f"Compiled models: {len(files)}"]
        lines.append(f"Size: {size / 1e6:.2f} MB of at most {cache.SIZE_LIMIT / 1e6:.0f} MB")
    if clear and folder:
        lines.insert(0, f"Removed {before - len(files)}." + " The rest are in use or read-only." * bool(files))
    found = {"format": 1, "folder": folder and str(folder), "models": len(files), "bytes": size}
    text = json.dumps(found, indent=1) + "\n"
    summary = "\n".join(map(printable, lines))
    run.deliver(
        Group(Text(summary, no_wrap=True, overflow="ignore")),  # text that is printed alone is always wrapped
        text,
        lambda: html.render("cache.html", lines=lines),
        good=not (clear and files),
    )
