"""The search over the uncertain parameters: a dense screen by a cheap estimate, and a compass search."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges

#: Gives the ranges at one design in each of a batch of scenarios.
Estimate = Callable[[list[Scenario]], Sequence[Ranges | OperatingError]]
_HILLS, _LINE = 3, np.linspace(0, 1, 17).tolist()
#: The most evaluations along a ridge for each interval, and the least that a compass search must have for each.
_ALONG_A_RIDGE = 60
#: A top is sharp while a step changes it by this share of its height. The step is then halved so often at most.
_STEEP, _SHARP_HALVINGS = 0.005, 7


class Screen:
    """Scores scenarios at one design, each once, beginning with `density` points for each interval and any `more`."""

    def __init__(
        self, compiled: CompiledProblem, estimate: Estimate, density: int, seed: int, more: Sequence[Scenario] = ()
    ) -> None:
        self._compiled, self._estimate, self._density = compiled, estimate, density
        self.seen: dict[Scenario, Array] = {}
        #: Scenarios in which the loop does not work.
        self.failed: dict[Scenario, OperatingError] = {}
        self._sample = compiled.uncertainty.sample(density, seed)
        self._add([*self._sample, *more])

    def scores(self, scenario: Scenario) -> Array | None:
        """Return `Specification.scores` in one scenario, or None if the loop does not work there."""
        if scenario not in self.seen and scenario not in self.failed:
            self._add([scenario])
        return self.seen.get(scenario)

    def worst(self, target: int, realisation: int) -> Scenario:
        """Return the scenario of one realisation that is worst for one score; or one that fails, if it meets any."""

        def score(scenario: Scenario) -> float:
            scores = self.scores(scenario)
            return np.inf if scores is None else float(scores[target])

        own = sorted((s for s in self._sample if s.realisation == realisation), key=lambda s: -score(s))
        best = max((s for s in (*self.seen, *self.failed) if s.realisation == realisation), key=score)
        others = _hills(own, score)[1:_HILLS] if np.isfinite(score(best)) else []
        tops = [compass_search(score, start, self._density, ends=start is best) for start in (best, *others)]
        if len(best.position) > 2 and np.isfinite(score(tops[0])):
            tops += [compass_search(score, x, self._density) for x in _hills_in_line(tops[0], score)[: _HILLS - 1]]
        return max(tops, key=score)

    def least_stable(self, realisation: int) -> Scenario:
        """Return the scenario with the highest growth rate, after a search for one that is unstable."""
        for target in (-3, -2) if self._compiled.uncertainty.dimension > 1 else ():  # one interval's sample is dense
            if not self.failed:
                self.worst(target, realisation)
        return self.worst(-1, realisation)

    def worse_than(self, known: Sequence[Scenario], *, every_side: bool = False) -> list[Scenario]:
        """Return scenarios that are worse than all `known` ones for the cost or a limit, or in which the loop fails."""
        spec, found = self._compiled.spec, []
        for realisation in range(len(self._compiled.uncertainty.weights)):
            scores = [self.scores(scenario) for scenario in known if scenario.realisation == realisation]
            if self.failed or any(item is None for item in scores):
                break
            current, spread = np.max(np.array(scores), axis=0), np.ptp(list(self.seen.values()), axis=0)
            self.least_stable(realisation)
            for target in range(len(spec.reads) if every_side else 1 + len(spec.limits)):
                scenario = self.worst(target, realisation)
                worst = self.scores(scenario)
                if worst is None:
                    break
                worse = worst[target] > current[target] + 1e-4 * spread[target] + 1e-9 * abs(current[target])
                if worse and (every_side or target == 0 or worst[target] > -spread[target]):
                    found.append(scenario)
                    current = np.maximum(current, worst)
        return [scenario for scenario in dict.fromkeys([*list(self.failed)[:1], *found]) if scenario not in known]

    def _add(self, scenarios: list[Scenario]) -> None:
        for scenario, result in zip(scenarios, self._estimate(scenarios), strict=True):
            if isinstance(result, OperatingError):
                self.failed[scenario] = result
            else:
                self.seen[scenario] = self._compiled.spec.scores(result)


def _hills(ranked: list[Scenario], score: Callable[[Scenario], float]) -> list[Scenario]:
    """Return the points of a sample, highest first, that stand clearly above their nearest neighbours.

    A sharp resonance shows only its foot. A sample of more than two intervals is too thin to show hills.
    """
    positions, values = np.array([s.position for s in ranked]), np.array([score(s) for s in ranked])
    if not 0 < (dimension := positions.shape[1]) <= 2:
        return []
    nearest = np.argsort(np.linalg.norm(positions[:, None] - positions, axis=2), axis=1)[:, 1 : 1 + 2 * dimension**2]
    clear = values > values[nearest].max(axis=1, initial=-np.inf) + 1e-3 * np.ptp(values)
    return [ranked[0], *(ranked[index] for index in np.flatnonzero(clear) if index)]


def _hills_in_line(top: Scenario, score: Callable[[Scenario], float]) -> list[Scenario]:
    """Return the other inner peaks along each interval through a top, highest first.

    Among many intervals a corner beats every point inside, even one on a higher hill.
    """
    peaks = []
    for axis, own in enumerate(top.position):
        line = [Scenario(top.realisation, (*top.position[:axis], x, *top.position[axis + 1 :])) for x in _LINE]
        values = np.array([score(scenario) for scenario in line])
        with np.errstate(invalid="ignore"):
            clear = values[1:-1] > np.maximum(values[:-2], values[2:]) + 1e-6 * np.ptp(values)
        peaks += [line[1 + index] for index in np.flatnonzero(clear) if abs(_LINE[1 + index] - own) > _LINE[1]]
    return sorted(peaks, key=lambda scenario: -score(scenario))


def compass_search(
    score: Callable[[Scenario], float],
    start: Scenario,
    density: int,
    finest: float = 1e-3,
    tries: int = 60,
    *,
    ends: bool = True,
) -> Scenario:
    """Maximise `score` over the intervals from the best of `density` points for each, trying their `ends` first.

    It takes steps down to `finest`, and about `tries` evaluations for each interval at most.
    """
    best, value, dimension = start, score(start), max(len(start.position), 1)
    lowest = value
    step, budget = 0.5 * (density * dimension + 1) ** (-1 / dimension), tries * len(start.position)
    for stride in (*[1.0] * ends, *np.geomspace(step, finest, max(2, round(np.log2(step / finest)) + 1))):
        improved = True
        while improved and np.isfinite(value) and budget > 0:
            improved = False
            for axis, sign in itertools.product(range(len(start.position)), (1, -1)):
                position = list(best.position)
                position[axis] = float(np.clip(position[axis] + sign * stride, 0, 1))
                trial = Scenario(best.realisation, tuple(position))
                if trial != best:
                    budget -= 1
                    lowest = min(lowest, found := score(trial))
                    if found > value + 1e-9 * abs(value):
                        best, value, improved = trial, found, True
    if tries < _ALONG_A_RIDGE or not np.isfinite(value):
        return best
    return _to_the_top(score, _along_ridge(score, best, finest), finest, value - lowest)


def _to_the_top(score: Callable[[Scenario], float], best: Scenario, stride: float, height: float) -> Scenario:
    """Go on halving the step along each interval in which a hill of this `height` is still steep."""
    for axis in range(len(best.position)):
        for step in stride / 2.0 ** np.arange(_SHARP_HALVINGS):
            if best.position[axis] in (0, 1) or not np.isfinite(value := score(best)):
                break
            shifts = np.outer([step, -step], np.arange(len(best.position)) == axis)
            beside = [Scenario(best.realisation, tuple(x)) for x in (best.position + shifts).clip(0, 1).tolist()]
            values = np.array([value, *map(score, beside)])
            if np.ptp(values) <= _STEEP * height:
                break
            best = [best, *beside][values.argmax()]
    return best


def _along_ridge(score: Callable[[Scenario], float], start: Scenario, finest: float) -> Scenario:
    """Go on by Nelder and Mead's simplex. Steps along the axes fall off a ridge, as where two frequencies coincide."""
    position = np.array(start.position)
    inside = (position > 0) & (position < 1)
    axes = np.flatnonzero(inside | (inside.any() and len(position) <= 3))
    if len(axes) < 2:
        return start
    best, value = start, score(start)

    def lowered(x: Array) -> float:
        nonlocal best, value
        position[axes] = np.abs(x - 2 * np.round(x / 2))  # folded back at the ends, where a simplex would collapse
        trial = Scenario(start.realisation, tuple(position.tolist()))
        if (found := score(trial)) > value + 1e-9 * abs(value):
            best, value = trial, found
        if not np.isfinite(value):
            raise StopIteration
        return -found

    with contextlib.suppress(StopIteration):
        simplex = position[axes] + 8 * finest * np.eye(len(axes) + 1, len(axes), -1)
        options = {"initial_simplex": simplex, "maxfev": _ALONG_A_RIDGE * len(axes), "xatol": finest, "fatol": np.inf}
        scipy.optimize.minimize(lowered, simplex[0], method="Nelder-Mead", options=options)
    return best
