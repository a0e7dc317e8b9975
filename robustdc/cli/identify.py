"""The `identify` command."""

from __future__ import annotations

from typing import Annotated

import typer

from robustdc.cli.application import command
from robustdc.cli.running import Run
from robustdc.errors import InputError

_VALUES = "VALUE | NAME=VALUE"


@command("identify")
def _identify(
    run: Run,
    files: Annotated[
        list[str], typer.Argument(metavar="FILE.csv ...", help="One text or .xlsx file for each experiment.")
    ],
    inputs: Annotated[
        list[str], typer.Option(metavar="A,B", help="The columns that were moved: names, or numbers from 1.")
    ],
    outputs: Annotated[list[str], typer.Option(metavar="Y", help="The columns that answered.")],
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="Times or stamps; or DATE,CLOCK.")] = None,
    before: Annotated[
        list[str] | None, typer.Option(metavar=_VALUES, help="The inputs, at rest, before the first row.")
    ] = None,
    amplitude: Annotated[
        list[str] | None, typer.Option(metavar=_VALUES, help="For the worst case; by default half the tested range.")
    ] = None,
    estimator: Annotated[str, typer.Option(metavar="E", help="output-error or subspace.")] = "output-error",
    order: Annotated[int | None, typer.Option(metavar="N", help="Poles of each output; by default chosen.")] = None,
    dead_time: Annotated[float | None, typer.Option(metavar="T", help="By default fitted for each input.")] = None,
    sample_time: Annotated[float | None, typer.Option(metavar="T", help="By default from the time column.")] = None,
    lags: Annotated[int | None, typer.Option(metavar="N", help="Of the FIR model; by default until settled.")] = None,
    sigmas: Annotated[float, typer.Option(metavar="K", help="The confidence region, in standard errors.")] = 2.0,
    decimal: Annotated[str | None, typer.Option(metavar="MARK", help="A point or a comma, if in doubt.")] = None,
    dates: Annotated[str | None, typer.Option(metavar="ORDER", help="day-first or month-first, if in doubt.")] = None,
    names: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="For the columns of files without a header.")
    ] = None,
    integrating: Annotated[
        list[str] | None, typer.Option(metavar="Y", help="Outputs that ramp, such as levels.")
    ] = None,
    bridge: Annotated[int, typer.Option(metavar="N", help="Fill in up to N empty or Bad cells in a row.")] = 0,
) -> None:
    """Fit an uncertain linear model to logged experiments."""
    run.protect(files)
    from robustdc import identification
    from robustdc.report import identified

    model = identification.identify(
        files,
        inputs=_items(inputs),
        outputs=_items(outputs),
        time=None if time is None else _items([time]),
        before=_values(before, "--before"),
        amplitudes=_values(amplitude, "--amplitude"),
        estimator=estimator,
        order=order,
        dead_time=dead_time,
        sample_time=sample_time,
        lags=lags,
        sigmas=sigmas,
        decimal=decimal,
        dates=dates,
        names=None if names is None else _items([names]),
        integrating=_items(integrating or []),
        bridge=bridge,
    )
    run.deliver(identified.summary(model), model.to_json(), lambda: identified.page(model), good=True)


def _items(options: list[str]) -> list[str]:
    """Split at commas, except inside double quotes."""
    import csv

    try:
        return [item.strip() for row in csv.reader(options, skipinitialspace=True) for item in row]
    except csv.Error:
        raise InputError(f"{options} cannot be read as a list with commas between its items.") from None


def _values(options: list[str] | None, what: str) -> float | dict[str, float] | None:
    """Return one number, or numbers by name."""
    if not options:
        return None
    items, values = _items(options), {}
    for item in items:
        name, _, text = (part.strip() for part in item.rpartition("="))
        try:
            if name in values or not (name or len(items) == 1):
                raise ValueError
            values[name] = float(text)
        except ValueError:
            raise InputError(
                f"{what} {','.join(options)}: give one number, or NAME=VALUE once for each input, with a decimal point."
            ) from None
    return values.get("", values)
