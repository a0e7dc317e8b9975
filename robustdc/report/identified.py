"""An identified model on a terminal, as an HTML page, and in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError, suggest
from robustdc.report import html, terminal
from robustdc.report.tables import Report, Section, Table

if TYPE_CHECKING:
    from robustdc.identification.identified import ExperimentFit, Identification

_MEANING = (
    "The worst deviation holds for every system in the model, under inputs within their amplitudes. "
    "It leaves out noise, and the model is an estimate of the plant."
)
_GAINS = ("output", "input", "gain", "lowest", "highest", "dead time", "amplitude")
_MAX_POINTS = 1500  # of one curve


def tables(model: Identification) -> list[Table]:
    """Return the tables of gains, of fits and of worst cases."""
    gains = [[_label(model, output), name, *(f"{x:.4g}" for x in rest)] for output, name, *rest in _gains(model)]
    fits = [
        [
            x.name,
            name,
            str(x.samples),
            f"{x.fit[name]:.1f} %",
            f"{x.held_out_fit[name]:.1f} %",
            f"{x.outside[name]:.3g}",
        ]
        for x in model.experiments
        for name in model.outputs
    ]
    worst = [
        [name, str(family.basis.order), f"{model.held_out_fit[name]:.1f} %", _deviation(deviation)]
        for (name, deviation), family in zip(model.worst_case().items(), model.families, strict=True)
    ]
    return [
        Table("Experiments", ["file", "output", "samples", "fit", "held out", "outside the band"], fits),
        Table("Steady-state gains", list(_GAINS), gains),
        Table("Outputs", ["output", "order", "held-out fit", "worst deviation"], worst),
    ]


def summary(model: Identification) -> Any:
    """Return the tables and the notes for a terminal."""
    from rich.console import Group
    from rich.text import Text

    def line(text: str) -> Text:
        return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in text), "yellow" * _is_warning(text))

    return Group(*map(terminal.table, tables(model)), *map(line, [_method(model), _MEANING, *model.notes]))


def page(model: Identification) -> str:
    """Return the report. The experiments are drawn if the model still has them, which a loaded one does not."""
    return html.render(
        "identified.html",
        model=model,
        meaning=_MEANING,
        tables=tables(model),
        warnings=[note for note in model.notes if _is_warning(note)],
        remarks=[_method(model), *(note for note in model.notes if not _is_warning(note))],
        experiments=[(x.name, _experiment(model, x)) for x in model.experiments if x.input_values is not None],
        responses=[
            (f"{name} to {_label(model, output)}", _response(model, row, column))
            for row, output in enumerate(model.outputs)
            for column, name in enumerate(model.inputs)
        ],
    )


def fragment(model: Identification) -> str:
    """Return the tables and the notes for a notebook."""
    sections = [
        Section("What was found?", [_MEANING, *filter(_is_warning, model.notes)], tables(model)),
        Section("Notes", remarks=[_method(model), *(note for note in model.notes if not _is_warning(note))]),
    ]
    return html.render("fragment.html", report=Report("Identified model", sections), images={})


def frame(model: Identification) -> Any:
    """Return the table of gains as numbers."""
    import pandas as pd

    table = pd.DataFrame(_gains(model), columns=[heading.replace(" ", "_") for heading in _GAINS])
    table["integrating"] = table["output"].isin(model.integrating)
    table["held_out_fit"] = table["output"].map(dict(model.held_out_fit))
    table.attrs["units"] = {"dead_time": model.time_unit, "held_out_fit": "%"}
    return table.set_index(["output", "input"])


def plot(model: Identification, names: Sequence[str]) -> Any:
    """Return a pyplot figure of the step responses of these outputs, or of all."""
    from robustdc.report.charts import Chart
    from robustdc.report.plots import side_by_side

    def chart(row: int, column: int) -> Chart:
        def draw(drawing: Any) -> None:
            axes = drawing.subplots()
            _band(axes, model, *(x[row, column].cumsum() for x in (model.fir.coefficients, model.fir.uncertainty)))
            axes.set_ylabel(_label(model, model.outputs[row]))

        return Chart(f"A unit step in {model.inputs[column]}", 2.2, draw)

    for name in names:
        if name not in model.outputs:
            raise InputError(f"There is no output {name!r} to plot. {suggest(str(name), model.outputs)}")
    rows = map(model.outputs.index, names or model.outputs)
    return side_by_side([chart(row, column) for row in rows for column in range(len(model.inputs))])


def _gains(model: Identification) -> list[tuple[Any, ...]]:
    return [
        (output, name, gain, low, high, delay * model.sample_time, model.amplitudes[name])
        for (output, row), family in zip(model.gains.items(), model.families, strict=True)
        for (name, (low, gain, high)), delay in zip(row.items(), family.delays, strict=True)
    ]


def _label(model: Identification, output: str) -> str:
    """Return what an output's gains and responses are of."""
    return f"rate of {output}" if output in model.integrating else output


def _deviation(value: float) -> str:
    return f"±{value:.4g}" if np.isfinite(value) else "unbounded"


def _is_warning(note: str) -> bool:
    return note.startswith(("Assumed:", "Doubtful:"))


def _method(model: Identification) -> str:
    step = "one row" if model.time_unit == "samples" else f"{model.sample_time:g} ({model.time_unit})"
    return f"Estimator {model.estimator}, sample time {step}, {model.lags} lags, {model.sigmas:g} standard errors."


def _thinned(count: int) -> slice:
    return slice(None, None, -(-count // _MAX_POINTS))


def _experiment(model: Identification, experiment: ExperimentFit) -> str:
    from robustdc.report.plots import BLUE, GREY, PALE, RED, data_uri, figure

    times, outputs = model.sample_time * np.arange(experiment.samples), len(model.outputs)
    heights, some = [2.0] * outputs + [0.7] * len(model.inputs), _thinned(experiment.samples)
    with figure(0.7 + sum(heights)) as drawing:
        panels = drawing.subplots(len(heights), sharex=True, height_ratios=heights)
        for axes, name, trace in zip(panels, model.outputs, experiment.traces, strict=False):
            known = times[trace.first :][some]
            axes.fill_between(known, trace.low[some], trace.high[some], color=PALE, lw=0, label="band of the model")
            axes.plot(known, trace.nominal[some], color=BLUE, lw=1, label="nominal model")
            for rows, colour, label in ((~trace.held_out, GREY, "measured"), (trace.held_out, RED, "held out")):
                axes.plot(times[some], np.where(rows, trace.measured, np.nan)[some], ".", ms=1.5, c=colour, label=label)
            axes.set_ylabel(name)
        for axes, name, values in zip(
            panels[outputs:], model.inputs, np.asarray(experiment.input_values).T, strict=True
        ):
            axes.step(np.append(-model.sample_time, times), values, where="post", color=GREY, lw=0.8)
            axes.set_ylabel(name)
        panels[-1].set_xlabel(f"time ({model.time_unit})")
        entries = panels[0].get_legend_handles_labels()
        drawing.legend(*entries, loc="outside upper right", ncols=4, frameon=False, markerscale=4)
        return data_uri(drawing)


def _response(model: Identification, row: int, column: int) -> str:
    from robustdc.report.plots import data_uri, figure

    h, dh = model.fir.coefficients[row, column], model.fir.uncertainty[row, column]
    with figure(2.3) as drawing:
        curves = ("pulse response", h, dh), ("step response", h.cumsum(), dh.cumsum())
        for axes, (label, centre, width) in zip(drawing.subplots(1, 2), curves, strict=True):
            _band(axes, model, centre, width)
            axes.set_ylabel(label)
        return data_uri(drawing)


def _band(axes: Any, model: Identification, centre: Array, width: Array) -> None:
    from robustdc.report.plots import BLUE, PALE

    some = _thinned(len(centre))
    times = model.sample_time * np.arange(len(centre))[some]
    axes.fill_between(times, (centre - width)[some], (centre + width)[some], color=PALE, lw=0)
    axes.plot(times, centre[some], color=BLUE, lw=1)
    axes.set_xlabel(f"time ({model.time_unit})")
