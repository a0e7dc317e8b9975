"""What the proof reads from a closed loop, and the loops that it does not cover."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from robustdc._values import Array
from robustdc.enclosure.failures import NotCoveredError
from robustdc.enclosure.linear import Instant, instants
from robustdc.model.disturbances import Bounded
from robustdc.model.problem import structure_of
from robustdc.model.profiles import Profile, Sinusoid, Steps
from robustdc.model.structure import Kind
from robustdc.simulation.functions import Traced
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operations import Listing, instruction_count, listing


@dataclass(frozen=True, eq=False)
class Model:
    """The flow with the signals, then each sampled block; when those run; and the disturbances' ranges."""

    parts: tuple[Listing, ...]
    instants: tuple[Instant, ...]
    nominal: Array
    low: Array
    high: Array

    @property
    def size(self) -> int:
        """The number of instructions."""
        return sum(len(part.instructions) for part in self.parts)

    def disturbances(self, share: float) -> Array:
        """Return the low and high ends of `share` of each range, on either side of the nominal value."""
        ends = np.array([self.low, self.high])
        return ends if share == 1 else self.nominal + share * (ends - self.nominal)


_MODELS: WeakKeyDictionary[ClosedLoop, Model] = WeakKeyDictionary()


def model_of(loop: ClosedLoop) -> Model:
    """Return the loop's model, which is read once. Raises `NotCoveredError` where the method does not apply."""
    if loop not in _MODELS:
        flow, signals, *jumps = _covered_functions(loop)
        items = loop.problem.disturbances.values()
        _MODELS[loop] = Model(
            (listing([flow, signals]), *(listing([jump]) for jump in jumps)),
            instants(loop.periods, loop.cycle),
            loop.equations.nominal_disturbances,
            np.array([item.low for item in items], dtype=float),
            np.array([item.high for item in items], dtype=float),
        )
    return _MODELS[loop]


def model_size(loop: ClosedLoop) -> int:
    """Return about how many instructions the model has, without reading it. Raises as `model_of` does."""
    return instruction_count(_covered_functions(loop))


def _covered_functions(loop: ClosedLoop) -> list[Traced]:
    """Return the flow, the signals and the jumps, unless the problem has something that the proof does not cover."""
    problem, functions = loop.problem, (loop.flow, loop.signals, *loop.jumps)
    traced = [function for function in functions if isinstance(function, Traced)]
    for block in (block for block in loop.equations.sampled if not block.traceable):
        raise NotCoveredError(
            f"the proof needs equations, and does not cover {block.label}, which is only run on numbers"
        )
    if len(traced) < len(functions):
        raise NotCoveredError("the proof needs equations, and does not cover a model that runs untraced")
    for name in problem.plant.delays if problem.plant.period is None else ():
        raise NotCoveredError(
            f'the proof does not cover the dead time "{name}", which a continuous plant only approximates'
        )
    if problem.initial or problem.cyclic:
        start = "given initial states" if problem.initial else "a cyclic run"
        raise NotCoveredError(f"the proof starts from rest, and does not cover {start}")
    for name in (name for name, item in problem.disturbances.items() if not _has_fixed_range(item)):
        raise NotCoveredError(
            f'the proof does not cover the disturbance "{name}", whose values are random or named by parameters'
        )
    if structure_of(problem).kind is Kind.RANDOM:
        raise NotCoveredError("the proof needs ranges, and does not cover anything that is drawn from a distribution")
    return traced


def _has_fixed_range(item: object) -> bool:
    """Whether a disturbance rests at its nominal value, and never leaves the range that it states."""
    match item:
        case Steps(levels=terms) | Profile(values=terms):
            return all(isinstance(term, int | float) for term in terms)
        case Sinusoid(mean=mean, amplitude=amplitude):
            return isinstance(mean, int | float) and isinstance(amplitude, int | float)
    return isinstance(item, Bounded)
