"""The arguments of the model's kinks and steep functions, as further signals to drive as far as they go.

A weir, a relief valve or an ignition shows nothing of itself until its threshold is passed, so no gradient leads there.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.simulation.extremes import HIGH
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.settings import settings_for

#: The logarithm of the factor by which an argument may miss or pass its threshold, and still be worth driving.
_RARE = np.log(10)
_PROBES = 6
PASSING = "history that passes a threshold"


class Thresholds:
    """Each argument, linearised, and signed so that it has to rise by its `distance` to reach zero."""

    def __init__(self, point: OperatingPoint) -> None:
        self._point, self._most, arguments = point, settings_for(point.loop).thresholds, point.loop.kinks.arguments
        values, slopes, n = np.zeros(0), np.zeros((0, len(point.sizes))), len(point.state)
        if arguments and self._most:
            values, slopes = arguments.linearise(point.state, point.disturbances, point.parameters, point.sizes)
        dynamic = np.isfinite(values) & np.isfinite(slopes).all(axis=1) & slopes[:, :n].any(axis=1)
        self._dynamic, self._all_distances = dynamic, np.nan_to_num(np.abs(values), nan=np.inf)
        self.distance, self._slopes = np.abs(values[dynamic]), np.where(values[:, None] > 0, -slopes, slopes)[dynamic]
        self._worst, self._reach = None, np.zeros(len(self.distance))
        with contextlib.suppress(SimulationError):  # if it rings for too long, the resonant square waves do this work
            if dynamic.any():
                self._worst = LinearWorstCase(point.watching(self._slopes), np.arange(len(self.distance)))
                self._reach = self._worst.deviation[HIGH]

    def profiles(self) -> list[Waveform]:
        """Return the linear critical profiles of the arguments that only just reach their thresholds, or just fail to.

        Test signals pass a threshold close to the steady state, and no profile passes one far beyond its reach.
        """
        rarity = np.abs(np.log((self.distance + 1e-3 * self._reach + 1e-100) / (self._reach + 1e-200)))
        chosen: dict[int, Array] = {}
        for index in np.argsort(rarity)[: int((rarity < _RARE).sum())]:
            direction = self._slopes[index] * self._point.sizes
            direction /= np.linalg.norm(direction)
            if len(chosen) < self._most and all(direction @ known < 1 - 1e-9 for known in chosen.values()):
                chosen[int(index)] = direction
        return [self._worst.profile(HIGH, index) for index in chosen] if self._worst else []

    @property
    def excess(self) -> Array:
        """How far the linearisation takes every argument past its threshold; below zero where it falls short."""
        excess = -self._all_distances
        excess[self._dynamic] += self._reach
        return excess

    def beyond_reach(self) -> list[tuple[float, Array]]:
        """Return the distance and the slopes by the states of each threshold that the linearisation cannot reach."""
        far = np.flatnonzero(self.distance > self._reach)
        return [(self.distance[index], self._slopes[index, : len(self._point.state)]) for index in far]


def worth_driving(hidden: Incumbents, powers: Array) -> list[int]:
    """Return the signals of `Kinks.progress` that tests take near their thresholds, or only just past, best first."""
    shares = np.log(hidden.deviation[HIGH] + 1e-300)  # an ascent can multiply a share that tests hardly stir
    rarity = np.where(powers, 1.0, np.maximum(shares, -shares / 2))
    point, rng, chosen = hidden.point, np.random.default_rng(0), list[int]()
    states = point.state + point.scale * rng.uniform(-1, 1, (_PROBES, len(point.state)))
    levels = np.transpose([rng.uniform(item.low, item.high, _PROBES) for item in point.items])
    values = np.nan_to_num(point.loop.signals.many(states, levels, point.parameters), posinf=0, neginf=0)
    values = (values - values[0]) / (np.ptp(values, axis=0) + 1e-300)
    # The corners of a table are one argument with many offsets, and driving one drives all.
    for index in np.argsort(rarity)[: int((rarity < _RARE).sum())].tolist():
        same = values[:, index].any() and any(np.allclose(values[:, index], values[:, x], 0, 1e-6) for x in chosen)
        chosen += [index] * (len(chosen) < hidden.settings.thresholds and not same)
    return chosen


def drive_thresholds(found: Incumbents, tests: Iterable[Waveform]) -> list[Waveform]:
    """Maximise, on the nonlinear plant, the arguments that test signals take near their thresholds.

    Run the resulting histories, and return them.
    """
    point, settings, driven = found.point, found.settings, list[Waveform]()
    if (progress := point.loop.kinks.progress(point.state, point.disturbances, point.parameters)) is None:
        return driven
    observed, rows = point.observing(progress[0]), np.arange(len(progress[1]))
    hidden, linear = Incumbents(observed, rows, np.full((2, len(rows)), np.inf)), None
    with contextlib.suppress(SimulationError):  # if it rings for too long, the resonant square waves are the starts
        linear = LinearWorstCase(observed, rows)
    try:
        for index, waveform in enumerate(tests):
            hidden.run(waveform, f"test {index}")
        for row in worth_driving(hidden, progress[1]):
            starts = [linear.profile(HIGH, row)] if linear and linear.deviation[HIGH, row] else []
            for start in [*starts, *(hidden.with_lead_in(x.waveform) for x in hidden.ranked((HIGH, row))[:2])]:
                if not hidden.is_long(start):
                    hidden.ascend((HIGH, row), start, hidden.deviation[HIGH, row])
            if hidden.deviation[HIGH, row] > settings.followed:
                hidden.refine((HIGH, row), ascending=True)
            worst = hidden.ranked((HIGH, row))[0].waveform
            found.run(worst := worst.until(worst.duration + point.linear.horizon / 4), PASSING)
            driven.append(worst)
            if not any(item.rate for item in point.items):  # a product or a square has its maximum twice
                ends = np.array([item.low + item.high for item in point.items])
                found.run(Waveform(worst.times, ends - worst.start, ends - worst.end), PASSING)
    except DivergenceError as error:  # it counts only if the plant fails, and not just an argument's own expression
        found.run(error.waveform, PASSING)
    return driven
