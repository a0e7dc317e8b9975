"""A cost or a constraint that reads end values or means, as a function of the disturbances' history."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.evaluation.specification import Ranges, Specification
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import time_statistics
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import instants, instants_for_means
from robustdc.simulation.quadrature import resolving_means
from robustdc.simulation.runs import ROUGH, TIGHT, WORKING, simulate
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.troughs import check_troughs
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.frank_wolfe import gridded

Statistics = Mapping[str, Array]
_DIFFERENCE, _MOST_PAUSES = 1e-6, 600
_MOST_SWITCHES, _RETIMINGS = 200, 60


def statistics_of(point: OperatingPoint, waveform: Waveform, *, closely: Array | None = None) -> Statistics:
    """Return every signal's mean and end value.

    If rows are given to be read `closely`, the run has the true dead times, and their means are made to settle.
    """
    if closely is None:
        run = simulate(point, waveform.split(instants_for_means(point, waveform.times)), WORKING)
    else:
        rerun = partial(replay, point, tolerance=TIGHT)
        first = rerun(waveform.split(instants(point, waveform.times, 3)))
        run = resolving_means(point, first, waveform, rerun, closely)
        check_troughs(point, run, waveform)
    return time_statistics(run, waveform.times)


def ranges_with_runs(
    point: OperatingPoint, deviation: Array, runs: Iterable[Waveform], *, closely: Array | None = None
) -> Ranges:
    """Return the ranges with these deviations, and with the means and end values of these runs."""
    found = [statistics_of(point, waveform, closely=closely) for waveform in runs]
    statistics = {name: np.transpose([x[name] for x in found]) for name in ("mean", "end")} if found else None
    return Ranges.about(point, deviation, statistics)


@dataclass(frozen=True, eq=False)
class RunScore:
    """One of `Specification.scores`, with the signals' extremes held at `ranges`, less its value in the `usual` run."""

    point: OperatingPoint
    spec: Specification
    target: int
    ranges: Ranges
    usual: Statistics

    def __call__(self, waveform: Waveform) -> ScoredRun:
        statistics = statistics_of(self.point, waveform)
        return ScoredRun(self, waveform, statistics, self.of(statistics) - self.of(self.usual))

    def value(self, waveform: Waveform) -> float:
        """Return the value of one history."""
        return self(waveform).value

    def of(self, statistics: Statistics) -> float:
        """Return the score of a run."""
        ranges = dataclasses.replace(self.ranges, statistics={**statistics, **self.point.statistics})
        return float(self.spec.scores(ranges)[self.target])

    def slopes(self, statistics: Statistics) -> dict[str, Array]:
        """Return the score's derivatives by each signal's mean and end value."""
        slopes = {name: 0 * values for name, values in statistics.items()}
        steps, middle = _DIFFERENCE * self.point.travel_of_signals, self.of(statistics)
        for name, row in self.spec.run_reads[self.target]:
            moved = statistics[name].copy()
            moved[row] += (step := max(steps[row], _DIFFERENCE * abs(moved[row])) or _DIFFERENCE)
            slopes[name][row] = np.nan_to_num(
                (self.of({**statistics, name: moved}) - middle) / step, posinf=0, neginf=0
            )
        return slopes


@dataclass(frozen=True, eq=False)
class StatisticScore(RunScore):
    """A sum of the means and end values that a score reads. `terms` gives the weight of each statistic and row."""

    terms: Mapping[tuple[str, int], float]

    def of(self, statistics: Statistics) -> float:
        return float(sum(weight * statistics[name][row] for (name, row), weight in self.terms.items()))


@dataclass(eq=False)
class ScoredRun:
    """An `Attempt` at raising a `RunScore`."""

    score: RunScore
    waveform: Waveform
    statistics: Statistics
    value: float

    def weights(self) -> tuple[Array, Array]:
        slopes = self.score.slopes(self.statistics)
        return slopes["end"], slopes["mean"]

    def gradient(self) -> tuple[Waveform, Array]:
        point, (on_ends, on_means) = self.score.point, self.weights()
        fine = grid = gridded(point, self.waveform)
        if on_means.any() and all(item.hold for item in point.items):  # the holds alone are too few for trapezoids
            times = instants(point, grid.times)
            fine = grid.split(times[:: math.ceil(len(times) / _MOST_PAUSES)])
        weights = TapedRun(point, fine, ROUGH, pausing=bool(on_means.any())).run_gradient(on_ends, on_means)
        return grid, np.add.reduceat(weights, (fine.times[:-1] + fine.lengths / 2).searchsorted(grid.times[:-1]))


def retimed(first: ScoredRun) -> ScoredRun:
    """Take a history to the ends of the ranges, and move its switches by L-BFGS-B. Returns the best run on the way.

    After a clip, a dwell can only be lengthened if all that follows moves too, which no change to single cells does.
    """
    score, items, end = first.score, first.score.point.items, first.waveform.duration
    low, high = np.array([(item.low, item.high) for item in items]).T
    levels = np.asarray(np.where(2 * first.waveform.end > low + high, high, low))
    bold = Waveform.steps(first.waveform.times, levels).merged()
    if any(item.hold or item.rate for item in items) or not 1 < len(bold.start) <= _MOST_SWITCHES or not first.value:
        return first
    best, typical = first, end / len(bold.start)

    def objective(dwells: Array) -> tuple[float, Array]:
        nonlocal best
        switches = typical * dwells.cumsum()
        inside = switches < end * (1 - 1e-6)
        run = score(Waveform.steps(np.concatenate([[0], switches[inside], [end]]), bold.end[: 1 + inside.sum()]))
        best, (grid, weights) = max(best, run, key=lambda x: x.value), run.gradient()
        middles = grid.times[:-1] + grid.lengths / 2
        densities = np.transpose([np.interp(switches, middles, x / grid.lengths) for x in weights.T])
        slopes = -(densities * np.diff(bold.end, axis=0)).sum(axis=1) * inside
        return -run.value / abs(first.value), -typical * slopes[::-1].cumsum()[::-1] / abs(first.value)

    dwells = bold.lengths[:-1] / typical
    bounds = scipy.optimize.Bounds(1e-4, 2 * dwells + 1)
    scipy.optimize.minimize(objective, dwells, jac=True, bounds=bounds, options={"maxfun": _RETIMINGS, "ftol": 1e-5})
    return best
