"""What each limit, decision's range and disturbance's range costs at a solution, in the user's own units."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Evaluation
from robustdc.errors import InputError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.model.disturbances import Bounded
from robustdc.model.profiles import Profile, Sinusoid, Steps, terms_of
from robustdc.model.variables import Real, is_logarithmic
from robustdc.optimisation.subproblem import Solution
from robustdc.simulation.extremes import SIGNS
from robustdc.simulation.waveform import Waveform
from robustdc.solvers.program import Point
from robustdc.solvers.sensitivity import Change, linearise
from robustdc.worst_case.cuts import Cut, DrawsCut, LevelCut

#: In the unit box: a decision this close to an end is on it. It must be closer still if the end holds nothing back.
_NEAR_AN_END, _ON_AN_END = 2e-3, 1e-5
#: A disturbance's range is narrowed by this share. Less would drown in the noise of the search for its worst case.
_NARROWING = 0.02
#: Two slopes are one price if each is within this share of their mean.
_AGREEMENT = 0.05
#: A change in a limit matters at the size of its signal's swing, from this share of the bound up to twice it.
_OF_A_BOUND = 0.05
#: What hardly swings is given the change that this share of the decisions' ranges makes in it.
_OF_THE_RANGES = 0.05
#: Beyond this imbalance a design is too far from an optimum for its multipliers to mean anything.
_AN_OPTIMUM = 0.05
#: A slope below this share of the cost's own is rounding.
_NOTHING = 1e-6


@dataclass(frozen=True)
class Price:
    """The slope of the least cost as something is loosened, and as it is tightened, for each unit that it rises.

    `size` is a change in it that matters.
    """

    loosening: float
    tightening: float
    size: float

    @property
    def value(self) -> float | None:
        """The price; None if the two slopes differ."""
        mean = (self.loosening + self.tightening) / 2
        return mean + 0.0 if math.isfinite(mean) and abs(self.loosening - mean) <= _AGREEMENT * abs(mean) else None


@dataclass(frozen=True)
class Prices:
    """Those of the binding limits by index, of the decisions that are on an end, and of the disturbances."""

    limits: dict[int, Price]
    ranges: dict[str, Price]
    disturbances: dict[str, Price]


def ends_reached(solution: Solution, prices: Prices | None = None) -> dict[str, str]:
    """Return the decisions that lie on an end of their range, with `"low"` or `"high"`."""
    positions = dict(zip(solution.program.compiled.free, solution.point.x, strict=True))
    held = [name for name, price in prices.ranges.items() if price.loosening] if prices else []
    return {name: "low" if x < 0.5 else "high" for name, x in positions.items() if _gap(x) < _ON_AN_END or name in held}


def prices_at(solution: Solution, binding: Sequence[bool], tunings: Array | bool = False) -> Prices | None:
    """Return the prices at a feasible solution, given limits that are known to bind; None if it is no optimum.

    `tunings` masks the decisions that were chosen in a stage of their own. Those on an end are taken to stay there.
    """
    program, point = solution.program, solution.point
    compiled, scales = program.compiled, np.broadcast_to(program.scales, len(binding))
    # The limit behind each of the point's values; -1 for a cost, and for the damping that a cut asks for.
    indices = np.tile(np.arange(len(binding)), len(program.scenarios))
    owners = np.pad(indices, (len(point.costs), len(point.excess) - len(indices)), constant_values=-1)
    counted = np.array([*binding, True])[owners[len(point.costs) :]]
    model = linearise(program, point, counted, tunings & (np.minimum(point.x, 1 - point.x) < _ON_AN_END))
    if model.imbalance > _AN_OPTIMUM:
        return None

    def priced(changes: Mapping[Any, tuple[Change, float, float]]) -> dict[Any, Price]:
        """Each change tightens something by the signed amount that follows it; then comes the size that matters."""
        rates = model.rates([change for change, _, _ in changes.values()]) if changes else np.empty((0, 2))
        rates[np.abs(rates) < _NOTHING * model.unit] = 0
        return {
            key: Price(float(less / amount), float(more / amount), float(size))
            for (key, (_, amount, size)), (less, more) in zip(changes.items(), rates, strict=True)
        }

    def size(index: int) -> float:
        bound, rows = abs(compiled.spec.limits[index].bound), model.slopes[owners[model.origins] == index]
        swing = scales[index] * max(1, _OF_THE_RANGES * np.abs(rows).max(initial=0))
        return float(np.clip(swing, _OF_A_BOUND * bound, 2 * bound or np.inf))

    limits = {
        index: (Change(values=1.0 * (owners == index)), -SIGNS[limit.side] * scales[index], size(index))
        for index, limit in enumerate(compiled.spec.limits)
        if index in owners[model.origins]
    }
    ranges = {
        name: _inwards(item, x, direction)
        for (name, item), x, direction in zip(compiled.free.items(), point.x, np.eye(len(point.x)), strict=True)
        if _gap(x) < _NEAR_AN_END
    }
    disturbances = {
        name: (change, item.high - item.low, item.high - item.low)
        for name, item in compiled.problem.disturbances.items()
        if (change := _widening(solution, name))
    }
    return Prices(priced(limits), priced(ranges), priced(disturbances))


def _gap(position: float) -> float:
    return min(position, 1 - position)


def _inwards(item: Real, position: float, direction: Array) -> tuple[Change, float, float]:
    """Return the change that moves the nearer end inwards, the decision's own change with it, and its size."""
    end, span = item.low if position < 0.5 else item.high, item.high - item.low
    slope = end * math.log(item.high / item.low) if is_logarithmic(item) else span
    size = min(abs(end) or span, span)
    return (Change(low=direction), slope, size) if position < 0.5 else (Change(high=-direction), -slope, size)


def _widening(solution: Solution, name: str) -> Change | None:
    """Return how the values move as a disturbance's range doubles, measured on a narrower one; None if it has none."""
    program, point = solution.program, solution.point
    problem = program.compiled.problem
    item, factor = problem.disturbances[name], 1 - _NARROWING
    if (narrower := scaled(item, factor)) is None or item.high == item.low:
        return None
    try:
        narrowed = problem.replace(disturbances={**problem.disturbances, name: narrower})
    except InputError:
        return None
    compiled = CompiledProblem(narrowed, program.compiled.pool)
    rest = np.array([other.nominal for other in problem.disturbances.values()])
    factors = np.array([factor if other == name else 1.0 for other in problem.disturbances])
    near = dataclasses.replace(point, data=[_carried(evaluation, rest, factors) for evaluation in point.data])
    trial = dataclasses.replace(program, compiled=compiled).evaluate([point.x], near)[0]
    program.compiled.loop.simulations += compiled.loop.simulations
    return Change(values=(point.values - trial.values) / _NARROWING) if isinstance(trial, Point) else None


def scaled(item: Any, factor: float) -> Any:
    """Return a disturbance that swings `factor` times as far from rest; None unless its swing is given by numbers."""

    def moved(value: float) -> float:
        return float(item.nominal + factor * (value - item.nominal))

    if isinstance(item, Bounded):
        return dataclasses.replace(item, low=moved(item.low), high=moved(item.high))
    if isinstance(item, Sinusoid):
        return dataclasses.replace(item, amplitude=factor * x) if isinstance(x := terms_of(item)[1], float) else None
    if not all(isinstance(term, float) for term in terms_of(item)):
        return None
    levels = [moved(term) for term in terms_of(item)]
    return Steps(levels, every=item.every, ramp=item.ramp) if isinstance(item, Steps) else Profile(item.times, levels)


def _carried(evaluation: Evaluation[Any], rest: Array, factors: Array) -> Evaluation[Any]:
    """Return an evaluation as a warm start under scaled disturbances: its cuts scaled, and its elite set unmeasured."""

    def moved(levels: Array) -> Array:
        return np.asarray(rest + factors * (levels - rest))

    def carried(cut: Cut) -> Cut:
        if isinstance(cut, DrawsCut):
            return cut
        if isinstance(cut, LevelCut):
            return dataclasses.replace(cut, level=moved(cut.level))
        old = cut.waveform
        return dataclasses.replace(cut, waveform=Waveform(old.times, moved(old.start), moved(old.end)))

    elite = evaluation.elite and dataclasses.replace(evaluation.elite, parameters=None)
    return dataclasses.replace(evaluation, elite=elite, cuts=tuple(map(carried, evaluation.cuts)))
