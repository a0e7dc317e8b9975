"""The charts, each drawn into a Matplotlib figure or a part of one. A list is empty if there is nothing to draw."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.report.answers import WorstCase
from robustdc.results import Proof, Result, SignalResult, Sweep, Trajectory
from robustdc.results.wording import unit_of, with_unit

BLUE, PALE, RED, GREY, GREEN = "#1f5fa8", "#b9d1ec", "#c0392b", "#555555", "#1e7d45"
#: A worst case gets a close-up if its last move comes within this share of its length.
_CROWDED = 0.04


@dataclass(frozen=True)
class Chart:
    """A caption, a height in inches, and what draws it."""

    caption: str
    height: float
    draw: Callable[[Any], None]


def ranges(results: Mapping[str, Result], names: Sequence[str]) -> list[Chart]:
    """Chart each signal's envelope, worst found and proved range against its limits, with a row for each result."""

    def draw(drawing: Any) -> None:
        units = next(iter(results.values())).units
        for axes, name in zip(_stacked(drawing, len(names), sharex=False), names, strict=True):
            signals = {label: result.signals[name] for label, result in results.items() if name in result.signals}
            for row, signal in enumerate(signals.values()):
                _range(axes, row, signal)
            _rows(axes, _label(units, name), list(signals), next(iter(signals.values())).limits)
        _legend(drawing)

    return [Chart("Ranges against limits", 0.6 + (0.55 + 0.2 * len(results)) * len(names), draw)] if names else []


def proved(proof: Proof, names: Sequence[str]) -> list[Chart]:
    """Chart each signal's proved range against its limits."""

    def draw(drawing: Any) -> None:
        for axes, name in zip(_stacked(drawing, len(names), sharex=False), names, strict=True):
            if whole := proof.signals[name]:
                axes.plot(whole, [0, 0], "|:", color=GREEN, markersize=15, label="proved")
            if (part := proof.signals_at_share[name]) and not proof.holds:
                axes.plot(part, [0, 0], "|-", color=BLUE, markersize=9, label="proved for the share")
            _rows(axes, _label(proof.units, name), [""], proof.limits[name])
        _legend(drawing)

    return [Chart("Proved ranges against limits", 0.6 + 0.75 * len(names), draw)] if names else []


def worst_case(case: WorstCase, units: Mapping[str, str]) -> Chart:
    """Chart the disturbances and the response over time, with a close-up of the end if the last move crowds it."""
    witness = case.witness
    times, end = np.array(witness.times), witness.times[-1]
    histories = {name: np.array(values) for name, values in witness.disturbances.items()}
    moves = times[1:][(np.diff(np.reshape([*histories.values()], (-1, len(times)))) != 0).any(axis=0)]
    last = end - moves[moves < end].max(initial=0.0)
    starts = [0.0, end - 6 * last] if last < _CROWDED * end else [0.0]
    heights = [1] * len(histories) + [2] * bool(case.name)

    def draw(drawing: Any) -> None:
        shapes = {"height_ratios": heights, "width_ratios": [2, 1][: len(starts)]}
        grid = drawing.subplots(len(heights), len(starts), sharex="col", sharey="row", squeeze=False, **shapes)
        for panels, start in zip(grid.T, starts, strict=True):
            for axes, values in zip(panels, histories.values(), strict=False):
                axes.plot(times, values, color=GREY, linewidth=1)
            if case.name:
                panels[-1].plot(witness.response_times, witness.response, color=BLUE, linewidth=1.2)
                panels[-1].plot(witness.response_times[-1], witness.response[-1], "o", color=BLUE, markersize=4)
                _near_limits(panels[-1], [case.limit], np.array(witness.response))
            panels[-1].set_xlim(start - 0.03 * (end - start), end + 0.03 * (end - start))
            panels[-1].set_xlabel("the end, close up" if start else _label(units, "time"))
            panels[-1].locator_params(axis="x", nbins=2 if start else 5)
        for axes, name in zip(grid[:, 0], [*histories, case.name], strict=False):
            _name_panel(axes, units, name)

    return Chart(case.title, 0.5 + 0.75 * sum(heights), draw)


def progress(result: Result) -> list[Chart]:
    """Chart the cost and the violation at each step of the search."""

    def draw(drawing: Any) -> None:
        costs, violations = np.array([(step.cost, step.violation) for step in result.history], dtype=float).T
        stages, steps = np.array([step.stage.rstrip(" 0123456789") for step in result.history]), np.arange(len(costs))
        upper, lower = drawing.subplots(2, sharex=True, height_ratios=[2, 1])
        upper.plot(steps, costs, color=PALE)
        for stage in dict.fromkeys(stages):
            upper.plot(steps[stages == stage], costs[stages == stage], "o", markersize=4, label=stage)
        upper.set_ylabel(_label(result.units, "cost"))
        lower.plot(steps, violations, ".-", color=RED)
        lower.set(ylabel="violation", xlabel="step")
        lower.locator_params(axis="x", integer=True)
        _legend(drawing)

    return [Chart("Progress of the search", 3.0, draw)] if result.history else []


def costs(results: Mapping[str, Result]) -> list[Chart]:
    """Chart each method's cost before and after repair, and its simulations."""

    def draw(drawing: Any) -> None:
        money, work = drawing.subplots(1, 2, sharey=True, width_ratios=[2, 1])
        for row, result in enumerate(results.values()):
            if np.isfinite(result.cost):
                colour, label = (PALE, "verified") if result.verified else ("#e8b4ae", "not verified")
                money.barh(row, result.cost, 0.6, color=colour, label=label)
            if result.published:
                money.plot(result.published.cost, row, "d", color=BLUE, label="as published")
            work.barh(row, result.simulations, 0.6, color=GREY)
        money.set_yticks(range(len(results)), list(results))
        money.invert_yaxis()
        money.set_xlabel(_label(next(iter(results.values())).units, "cost"))
        money.locator_params(axis="x", nbins=4)
        work.set_xlabel("simulations")
        _legend(drawing)

    return [Chart("Cost and work", 1.2 + 0.35 * len(results), draw)] if results else []


def trade_off(sweep: Sweep) -> list[Chart]:
    """Chart the cost against the value. Only verified designs lie on the curve."""

    def draw(drawing: Any) -> None:
        axes = drawing.subplots()
        places = _along(axes, sweep, "cost", [result.cost for result in sweep])
        if (failed := np.array([not result.verified for result in sweep])).any():
            style = {"color": RED, "clip_on": False, "transform": axes.get_xaxis_transform()}
            axes.plot(places[failed], np.zeros(failed.sum()), "x", label="no verified design", **style)
        axes.set_xlabel(with_unit(sweep.name, sweep.unit))
        _legend(drawing)

    return [Chart("Cost of the best design found", 3.0, draw)]


def decisions(sweep: Sweep, names: Sequence[str]) -> list[Chart]:
    """Chart the verified designs against the value."""

    def draw(drawing: Any) -> None:
        panels = _stacked(drawing, len(names))
        for axes, name in zip(panels, names, strict=True):
            _along(axes, sweep, name, [result.decisions.get(name, np.nan) for result in sweep])
        panels[-1].set_xlabel(with_unit(sweep.name, sweep.unit))

    return [Chart("The decisions", 0.6 + 0.85 * len(names), draw)] if names else []


def run(trajectory: Trajectory, signals: Mapping[str, Array]) -> list[Chart]:
    """Chart signals over time, with the limits that they come near."""

    def draw(drawing: Any) -> None:
        panels = _stacked(drawing, len(signals))
        for axes, (name, values) in zip(panels, signals.items(), strict=True):
            axes.plot(trajectory.times, values, color=BLUE, linewidth=1.2)
            _name_panel(axes, trajectory.units, name)
            _near_limits(axes, trajectory.limits.get(name, ()), values)
        panels[-1].set_xlabel(_label(trajectory.units, "time"))

    return [Chart("Signals over time", 0.6 + 1.0 * len(signals), draw)]


def _label(units: Mapping[str, str], name: str) -> str:
    return with_unit(name, unit_of(units, name))


def _name_panel(axes: Any, units: Mapping[str, str], name: str) -> None:
    """Label a low panel. The label is level, so that a long one cannot run into its neighbour's."""
    unit = unit_of(units, name)
    axes.set_ylabel(f"{name}\n({unit})" if unit else name, rotation=0, ha="right", va="center")


def _stacked(drawing: Any, count: int, *, sharex: bool = True) -> Any:
    return drawing.subplots(count, sharex=sharex, squeeze=False)[:, 0]


def _legend(drawing: Any) -> None:
    found = [zip(*axes.get_legend_handles_labels(), strict=True) for axes in drawing.axes]
    if entries := {label: handle for pairs in found for handle, label in pairs}:
        drawing.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=3, frameon=False)


def _range(axes: Any, row: int, signal: SignalResult) -> None:
    low, high = signal.envelope
    axes.barh(row, high - low, 0.8, low, color=PALE, label="envelope")
    if signal.proved:
        axes.plot(signal.proved, [row, row], "|:", color=GREEN, markersize=15, label="proved range")
    if signal.worst_found:
        axes.plot(signal.worst_found, [row, row], "|-", color=BLUE, markersize=9, label="worst found")
    axes.plot(signal.nominal, [row, row], "o-", color=GREY, markersize=3, linewidth=3, label="at start")


def _rows(axes: Any, title: str, labels: Sequence[str], limits: Sequence[float | None]) -> None:
    """Finish a panel that has a row for each label."""
    for limit in limits:
        if limit is not None:
            axes.axvline(limit, color=RED, linewidth=2, label="limit")
    axes.use_sticky_edges = False
    axes.set_ylim(len(labels) - 0.3, -0.7)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_title(title, loc="left", fontsize=9, fontweight="bold", pad=2)
    axes.tick_params(axis="y", length=0)
    axes.locator_params(axis="x", nbins=5)
    axes.spines["left"].set_visible(False)


def _near_limits(axes: Any, limits: Sequence[float | None], values: Array) -> None:
    """Draw the limits that would not flatten the curve."""
    for limit in limits:
        if limit is not None and np.abs(limit - values).min() <= 2 * np.ptp(values):
            axes.axhline(limit, color=RED, linewidth=1.2)


def _along(axes: Any, sweep: Sweep, name: str, values: Sequence[Any]) -> Array:
    """Draw what the verified designs have under `name`, and return where each design lies on the axis."""
    worded = any(isinstance(value, str) for value in sweep.values)
    places = np.arange(len(sweep)) if worded else np.array(sweep.values)
    options = list(dict.fromkeys(value for value in values if isinstance(value, str)))
    heights = np.array([options.index(x) if isinstance(x, str) else x for x in values], dtype=float)
    heights[[not result.verified for result in sweep]] = np.nan
    order = np.argsort(places)
    axes.plot(places[order], heights[order], "o" if worded else "o-", color=BLUE, markersize=4, label="verified")
    axes.update_datalim(np.column_stack([places, places]), updatey=False)
    _name_panel(axes, sweep[0].units, name)
    if worded:
        axes.set_xticks(places, [*map(str, sweep.values)])
    if options:
        axes.set_yticks(range(len(options)), options)
    return places
