"""An identified model on a terminal and as an HTML page."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from robustdc.report import html, terminal
from robustdc.report.tables import Table

if TYPE_CHECKING:
    from robustdc.identification.identified import ExperimentFit, Identification

_MEANING = (
    "The worst deviation holds for every system in the model, under inputs within their amplitudes. "
    "It leaves out noise, and the model is an estimate of the plant."
)
_MAX_POINTS = 1500  # of one curve


def tables(model: Identification) -> list[Table]:
    """Return the tables of gains, of fits and of worst cases."""
    gains = [
        [output, name, *(f"{x:.4g}" for x in (gain, low, high, delay * model.sample_time, model.amplitudes[name]))]
        for (output, row), family in zip(model.gains.items(), model.families, strict=True)
        for (name, (low, gain, high)), delay in zip(row.items(), family.delays, strict=True)
    ]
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
        [name, str(family.basis.order), f"{model.held_out_fit[name]:.1f} %", f"±{deviation:.4g}"]
        for (name, deviation), family in zip(model.worst_case().items(), model.families, strict=True)
    ]
    return [
        Table("Experiments", ["file", "output", "samples", "fit", "held out", "outside the band"], fits),
        Table("Steady-state gains", ["output", "input", "gain", "lowest", "highest", "dead time", "amplitude"], gains),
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
            (f"{name} to {output}", _response(model, row, column))
            for row, output in enumerate(model.outputs)
            for column, name in enumerate(model.inputs)
        ],
    )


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
    from robustdc.report.plots import BLUE, PALE, data_uri, figure

    h, dh = model.fir.coefficients[row, column], model.fir.uncertainty[row, column]
    some = _thinned(len(h))
    times = model.sample_time * np.arange(len(h))[some]
    with figure(2.3) as drawing:
        curves = ("pulse response", h, dh), ("step response", h.cumsum(), dh.cumsum())
        for axes, (label, centre, width) in zip(drawing.subplots(1, 2), curves, strict=True):
            axes.fill_between(times, (centre - width)[some], (centre + width)[some], color=PALE, lw=0)
            axes.plot(times, centre[some], color=BLUE, lw=1)
            axes.set(xlabel=f"time ({model.time_unit})", ylabel=label)
        return data_uri(drawing)
