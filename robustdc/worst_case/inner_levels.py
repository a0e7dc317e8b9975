"""Ascents for a plant whose worst history leaves the ends of the disturbances' ranges.

A gradient sees only the nearest maximum of the Hamiltonian, and Frank-Wolfe steps only creep towards it. So the
Hamiltonian is maximised over the whole range in each cell (Krylov and Chernous'ko 1962), and a quasi-Newton method
then polishes the levels.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.evaluation.margins import RESOLUTION
from robustdc.model.disturbances import Bounded
from robustdc.simulation.functions import Traced
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import ROUGH
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform, distinct
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.bands import level_bands
from robustdc.worst_case.frank_wolfe import full_switches
from robustdc.worst_case.ridges import Attempt
from robustdc.worst_case.settings import settings_for

_CELLS, _LEVELS, _MOST_SWITCHES = 120, 25, 1000
_HALVINGS = np.outer(0.5 ** np.arange(1, 5), [1, -1]).ravel()  # of the step between two levels
#: A sample gets a cell of this share of its period, since one level may mislead the block and another drive the plant.
_GLIMPSE = 1e-3
_NEAR_END = 0.02  # of a range
#: A range that reaches nearly to zero gets these further shares from that end, since it spans decades.
_DECADES = np.geomspace(1e-5, 0.5 / _LEVELS, 12)


class Weighted(Attempt, Protocol):
    """An attempt whose value depends on the signals' end values and means."""

    def weights(self) -> tuple[Array, Array]:
        """Return the value's derivatives by those."""


Tried = TypeVar("Tried", bound=Weighted)


def maximum_principle(point: OperatingPoint, best: Tried, attempt: Callable[[Waveform], Tried], steps: int) -> Tried:
    """Return the best attempt of these successive approximations. A step that fails is tried in fewer cells."""
    better = _approximated(point, best, attempt, 0 if point.loop.linear else steps)
    return _kept_up(point, better, attempt) if better is not best and _curved_jumps(point) else better


def _approximated(point: OperatingPoint, best: Tried, attempt: Callable[[Waveform], Tried], steps: int) -> Tried:
    least = settings_for(point.loop).least_gain
    for _ in range(steps):
        if (current := _in_cells(point, best.waveform)) is None:
            break
        levels, gains = _best_levels(point, current, *best.weights())
        for share in (1, 1 / 3, 1 / 10):
            moved = gains >= max(np.quantile(gains, 1 - share), 1e-300)
            if not gains[moved].sum() > 10 * least * abs(best.value):
                return best
            wish = Waveform.steps(current.times, np.where(moved[:, None], levels, current.start))
            if (trial := attempt(excitations.admissible_version(point.items, wish))).value > best.value:
                best = trial
                break
        else:
            break
    return best


def _kept_up(point: OperatingPoint, best: Tried, attempt: Callable[[Waveform], Tried]) -> Tried:
    """Try one cycle of a sampled loop in the place of all before it, since only the latest samples have cells."""
    waveform, unit = best.waveform, admissible.common_unit(point.items, point.loop.cycle)
    if not unit or (count := int((waveform.duration - _CELLS / 2 * min(point.loop.periods)) / unit) - 1) < 1:
        return best
    cycle = waveform.between(count * unit, (count + 1) * unit).merged()
    if count * len(cycle.start) > settings_for(point.loop).longest_run:
        return best
    whole = cycle.repeated(count).then(waveform.between(count * unit, waveform.duration))
    return max(best, attempt(excitations.admissible_version(point.items, whole)), key=lambda tried: tried.value)


def polish(point: OperatingPoint, best: Tried, attempt: Callable[[Waveform], Tried], runs: int) -> Tried:
    """Return the best attempt that L-BFGS reaches on the levels, unless all are at ends or have holds or rates.

    It gets so many `runs` at a time, and more while they gain.
    """
    for _ in range(settings_for(point.loop).polishings):
        before, best = best.value, _polished(point, best, attempt, runs)
        if best.value - before <= RESOLUTION * abs(best.value):
            break
    return best


def _polished(point: OperatingPoint, best: Tried, attempt: Callable[[Waveform], Tried], runs: int) -> Tried:
    low, high = np.array([(item.low, item.high) for item in point.items]).T
    if any(item.hold or item.rate for item in point.items) or (first := _in_cells(point, best.waveform)) is None:
        return best
    span = np.where(high > low, high - low, 1.0)
    shares = (first.start - low) / span
    if not ((shares > _NEAR_END) & (shares < 1 - _NEAR_END)).any():
        return best
    # In these units the curvature is alike for long and short cells.
    units, size = np.sqrt(np.diff(first.times) / first.duration)[:, None], abs(best.value) or 1.0

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best
        trial = attempt(Waveform.steps(first.times, np.clip(low + span * x.reshape(shares.shape) / units, low, high)))
        best, (grid, weights) = max(best, trial, key=lambda item: item.value), trial.gradient()
        cells = np.searchsorted((grid.times[:-1] + grid.times[1:]) / 2, first.times[:-1])
        return -trial.value / size, -(np.add.reduceat(weights, cells) * span / units).ravel() / size

    bounds = scipy.optimize.Bounds(0, (units * (high - low) / span).ravel())
    options = {"maxfun": runs, "maxiter": runs, "ftol": 1e-6}
    scipy.optimize.minimize(
        objective, (shares * units).ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best


def _curved_jumps(point: OperatingPoint) -> list[tuple[Traced, float]]:
    """Return each sampled block that reads a curve of some disturbance, with its period."""
    pairs = zip(point.loop.jumps, point.loop.periods, strict=True)
    return [(jump, period) for jump, period in pairs if isinstance(jump, Traced) and not jump.affine_in_disturbances]


def _in_cells(point: OperatingPoint, waveform: Waveform) -> Waveform | None:
    """Return the history's means over even cells, cut at its full switches; None if those are too many."""
    if len(switches := full_switches(waveform, point.items)) > _MOST_SWITCHES:
        return None
    end = waveform.duration
    samples = [
        np.add.outer((np.ceil(end / x) - np.arange(1, 1 + _CELLS)).clip(0), [0, _GLIMPSE]).ravel() * x
        for _, x in _curved_jumps(point)
    ]
    latest = end - point.lags[point.lags < end][2::4]
    times = distinct(np.concatenate([np.linspace(0, end, _CELLS + 1), latest, switches, *samples]).clip(max=end))
    fine = waveform.split(times)
    firsts = np.searchsorted((fine.times[:-1] + fine.times[1:]) / 2, times[:-1])
    areas = np.add.reduceat((fine.start + fine.end) / 2 * np.diff(fine.times)[:, None], firsts)
    low, high = np.array([(item.low, item.high) for item in point.items]).T
    return Waveform.steps(times, np.clip(areas / np.diff(times)[:, None], low, high))


def _best_levels(point: OperatingPoint, current: Waveform, on_ends: Array, on_means: Array) -> tuple[Array, Array]:
    """Return the levels that maximise the Hamiltonian in each cell, and what each cell gains."""
    loop, run = point.loop, TapedRun(point, current, ROUGH, pausing=True)
    run.run_gradient(on_ends, on_means)
    states, costates = ((x[:-1] + x[1:]) / 2 for x in (run.states, run.costates))
    lengths, samples = current.lengths, []
    for jump, period in _curved_jumps(point):
        counts = current.times[:-1] / period
        if len(due := np.flatnonzero(np.abs(counts - counts.round()) < 1e-9 * (1 + counts))):
            samples.append((jump, due, run.costates[due + 1] / lengths[due, None]))

    def hamiltonian(levels: Array) -> Array:
        value = (costates * loop.flow.many(states, levels, point.parameters)).sum(axis=1)
        if on_means.any():
            value += loop.signals.many(states, levels, point.parameters) @ on_means / current.duration
        for jump, due, weights in samples:  # these, and the end values, read the level at one instant
            value[due] += (weights * jump.many(run.states[due], levels[due], point.parameters)).sum(axis=1)
        read = np.flatnonzero(on_ends)
        value[-1] += loop.signals(run.state, levels[-1], point.parameters)[read] @ on_ends[read] / lengths[-1]
        return np.asarray(np.nan_to_num(value, nan=-np.inf))

    best, first = current.start, hamiltonian(current.start)
    highest = first

    def offer(channels: Array, level: Array | float) -> None:
        nonlocal best, highest
        values = hamiltonian(trial := np.where(channels, level, best))
        best, highest = np.where((values > highest)[:, None], trial, best), np.maximum(values, highest)

    for band in level_bands(point):
        offer(np.isfinite(band), band)
    for channel, item in zip(np.eye(len(point.items), dtype=bool), point.items, strict=True):
        for level in (levels := _levels_of(item)):
            offer(channel, level)
        places = np.arange(len(levels))
        for share in _HALVINGS:
            offer(channel, np.interp(np.interp(best[:, channel], levels, places) + share, places, levels))
    return best, np.where(np.isfinite(first), highest - np.nan_to_num(first), 0) * np.diff(current.times)


def _levels_of(item: Bounded) -> Array:
    near, far = sorted((item.low, item.high), key=abs)
    return np.union1d(
        np.linspace(near, far, _LEVELS), near + (far - near) * _DECADES[np.abs(far * _DECADES) > abs(near) / 2]
    )
