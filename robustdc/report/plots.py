"""The report's figures, as SVG images in data URIs. An image cannot run scripts, whatever names it shows."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from robustdc.report.tables import assignments

if TYPE_CHECKING:
    from robustdc.study.result import Result, SignalResult, Witness

BLUE, PALE, RED, GREY = "#1f5fa8", "#b9d1ec", "#c0392b", "#555555"
_MAX_WITNESSES = 8
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a name is a $
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "robustdc",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}


@contextmanager
def figure(height: float, width: float = 8.6) -> Iterator[Figure]:
    """Give an empty figure in the report's style, without touching pyplot."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):  # the browser has the glyphs that we lack
        yield Figure((width, height), layout="constrained")


def data_uri(drawing: Figure) -> str:
    """Return a figure as the `src` of an image."""
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def envelopes(result: Result) -> str:
    """Draw each signal's envelope, and the worst found, against its limits."""
    if not result.signals:
        return ""
    with figure(0.5 + 0.62 * len(result.signals)) as drawing:
        panels = drawing.subplots(len(result.signals), squeeze=False)[:, 0]
        for axes, (name, signal) in zip(panels, result.signals.items(), strict=True):
            _envelope(axes, name, signal)
        entries = {
            label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        drawing.legend(list(entries.values()), list(entries), loc="outside upper right", ncols=4, frameon=False)
        return data_uri(drawing)


def _envelope(axes: Any, name: str, signal: SignalResult) -> None:
    low, high = signal.envelope
    axes.barh(0, high - low, 0.8, low, color=PALE, label="envelope")
    if signal.worst_found:
        axes.plot(signal.worst_found, [0, 0], "|-", color=BLUE, markersize=9, label="worst found")
    axes.plot(signal.nominal, [0, 0], "o-", color=GREY, markersize=3, linewidth=3, label="at rest")
    for limit in signal.limits:
        if limit is not None:
            axes.axvline(limit, color=RED, linewidth=2, label="limit")
    axes.use_sticky_edges = False
    axes.set_ylim(-0.7, 0.7)
    axes.set_yticks([0], [name])
    axes.tick_params(axis="y", length=0, labelsize=10)
    axes.spines["left"].set_visible(False)


def witnesses(result: Result) -> list[tuple[str, str]]:
    """Draw the critical disturbance and its response, with a caption, for the sides that come closest to a limit."""
    binding = {(limit.name, limit.side) for limit in result.limits if limit.binding}
    sides = [
        ((name, word) not in binding, signal.limits[side] is not None, name, word, witness, signal.limits[side])
        for name, signal in result.signals.items()
        for side, (word, witness) in enumerate(zip(("low", "high"), signal.witnesses, strict=True))
        if witness and witness.response
    ]
    figures = []
    for *_, name, word, witness, limit in sorted(sides, key=lambda side: side[:2])[:_MAX_WITNESSES]:
        where = f", at {assignments(witness.parameters)}" if witness.parameters else ""
        figures.append((f"{word.title()}est {name}{where} ({witness.origin})", _witness(name, witness, limit)))
    return figures


def _witness(name: str, witness: Witness, limit: float | None) -> str:
    """The moves that matter crowd towards the end, so time runs as a logarithmic countdown."""
    end = witness.times[-1]
    lags = end - np.array(witness.times)
    linear = max(lags[lags > 0].min(), 1e-4 * end)
    with figure(1.7 + 0.75 * len(witness.disturbances), 4.3) as drawing:
        ratios = [1] * len(witness.disturbances) + [2]
        *upper, lower = drawing.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0]
        for axes, (label, values) in zip(upper, witness.disturbances.items(), strict=True):
            axes.plot(lags, values, color=GREY, linewidth=1)
            axes.set_ylabel(label)
        lower.plot(end - np.array(witness.response_times), witness.response, color=BLUE, linewidth=1.2)
        lower.plot(0, witness.response[-1], "o", color=BLUE, markersize=4, clip_on=False)
        if limit is not None and abs(limit - witness.response[-1]) < 2 * np.ptp(witness.response):
            lower.axhline(limit, color=RED, linewidth=1.2)
        if linear < end / 30:
            lower.set_xscale("symlog", linthresh=linear)
            lower.xaxis.set_major_formatter("{x:g}")
        lower.set(xlim=(end, 0), ylabel=name, xlabel="time before the extreme")
        return data_uri(drawing)


def progress(result: Result) -> str:
    """Draw the cost and the violation at each step of the search."""
    if not result.history:
        return ""
    costs, violations = np.array([(step.cost, step.violation) for step in result.history], dtype=float).T
    stages, steps = np.array([step.stage.rstrip(" 0123456789") for step in result.history]), np.arange(len(costs))
    with figure(3.2) as drawing:
        upper, lower = drawing.subplots(2, sharex=True, height_ratios=[2, 1])
        upper.plot(steps, costs, color=PALE)
        for stage in dict.fromkeys(stages):
            upper.plot(steps[stages == stage], costs[stages == stage], "o", markersize=4, label=stage)
        upper.set_ylabel("cost")
        upper.legend(frameon=False)
        lower.plot(steps, violations, ".-", color=RED)
        lower.set(ylabel="violation", xlabel="step")
        lower.locator_params(axis="x", integer=True)
        return data_uri(drawing)
