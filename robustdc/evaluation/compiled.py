"""The compiled problem, and the one `map` through which independent pieces of work run."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.fingerprint import fingerprint
from robustdc.evaluation.scenarios import Scenario, Uncertainty
from robustdc.evaluation.specification import Assessment, Specification
from robustdc.model.delays import with_order
from robustdc.model.problem import Problem, design_of, structure_of
from robustdc.model.start import is_batch
from robustdc.model.variables import from_unit, to_unit
from robustdc.parallel.checkpoint import Checkpoint
from robustdc.parallel.pool import Failed, Pool
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import initial_levels
from robustdc.simulation.starting import StartingPoint, initial_state
from robustdc.simulation.steady import steady_state

T = TypeVar("T")
#: The latest operating points are kept, since one job after another asks for the same: how many, and their entries.
_KEPT_POINTS, _KEPT_NUMBERS = 100, 500_000


class CompiledProblem:
    """Everything about a problem that does not depend on the design or the method."""

    def __init__(self, problem: Problem, pool: Pool | None = None, checkpoint: Checkpoint | None = None) -> None:
        self.problem, self.structure, self.pool = problem, structure_of(problem), pool or Pool()
        #: Where finished jobs are kept, if anywhere.
        self._checkpoint = checkpoint
        self.spec = Specification(problem)
        self.uncertainty = Uncertainty(problem.uncertain)
        self.loop = ClosedLoop(problem)
        #: Whether `initial` gives the whole start, so that no steady state is needed.
        self.batch = is_batch(problem)
        #: Whether the steady state is no part of the runs, and their extremes are over the runs alone.
        self.starts_elsewhere = self.batch or bool(problem.initial and problem.duration)
        #: The decisions that a search can move.
        self.free = {name: item for name, item in problem.decisions.items() if item.high > item.low}
        self._points: dict[tuple[bytes, bytes | None, bool], OperatingPoint] = {}

    def map(self, task: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> list[T | OperatingError]:
        """Return `task(compiled, *job)` for each job, or the error where the loop does not work.

        A task is a module-level function of plain data that returns plain data and keeps nothing between calls.
        """
        listed, journal = list(jobs), self._checkpoint
        keys = [journal.key(self._identity, task, job) if journal else None for job in listed]
        finished = {index: done for index, key in enumerate(keys) if journal and (done := journal.recall(key))}
        missing = [index for index in range(len(listed)) if index not in finished]
        for position, done in self.pool.run(self, task, [listed[index] for index in missing]):
            finished[missing[position]] = done
            if journal:
                journal.record(keys[missing[position]], done)
        self.loop.simulations += sum(done.simulations for done in finished.values())
        values = [finished[index].value for index in range(len(listed))]
        return [value.error() if isinstance(value, Failed) else value for value in values]

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """Keep the checkpoint out of the work done inside, so that no verdict ever rests on a file."""
        journal, self._checkpoint = self._checkpoint, None
        if journal:
            journal.save()
        try:
            yield
        finally:
            self._checkpoint = journal

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        """Digests that tell this problem from another."""
        return fingerprint(self.problem, self.loop, self.spec)

    @cached_property
    def _identity(self) -> str:
        return "".join(self.fingerprint.values()) + repr(self.problem.choices)

    def with_delay_orders(self, orders: Iterable[int]) -> CompiledProblem:
        """Return the problem compiled with other approximations of its dead times, for the same workers."""
        plant = self.problem.plant
        delays = {
            name: with_order(x, int(order)) for (name, x), order in zip(plant.delays.items(), orders, strict=True)
        }
        problem = self.problem.replace(plant=dataclasses.replace(plant, delays=delays))
        return CompiledProblem(problem, self.pool, self._checkpoint)

    def all_decisions(self, design: Mapping[str, float]) -> dict[str, Any]:
        """Return the discrete decisions that were made, followed by the continuous ones."""
        return {**self.problem.choices, **design}

    def combined_parts(self, scenarios: Sequence[Scenario], assessments: Sequence[Assessment]) -> dict[str, float]:
        """Return the parts of the cost over all scenarios. An expected cost weighs each realisation's worst."""
        pairs = sorted(zip(scenarios, assessments, strict=True), key=lambda pair: pair[1].cost)
        if self.problem.combine == "worst":
            return pairs[-1][1].parts
        worst = dict(sorted({scenario.realisation: assessment.parts for scenario, assessment in pairs}.items()))
        weights = self.uncertainty.weights[list(worst)]
        names = dict.fromkeys(name for parts in worst.values() for name in parts)
        return {
            name: float(weights @ [x.get(name, 0) for x in worst.values()] / (weights.sum() or 1)) for name in names
        }

    def design_at(self, x: Array) -> dict[str, float]:
        """Return the decisions at a point of the unit box."""
        moved = {name: from_unit(item, share) for (name, item), share in zip(self.free.items(), x, strict=True)}
        return design_of(self.problem, moved)

    def position_of(self, design: Mapping[str, float]) -> Array:
        """Return the point of the unit box for these decisions."""
        return np.array([to_unit(item, design[name]) for name, item in self.free.items()])

    def parameters(self, design: Mapping[str, float], scenario: Scenario) -> Array:
        """Return the vector `p` of the loop's equations."""
        return np.array([*design.values(), *self.uncertainty.values(scenario).values()], dtype=float)

    def steady_point(
        self, design: Mapping[str, float], scenario: Scenario, near: Array | None = None, *, unstable: bool = False
    ) -> OperatingPoint:
        """Return the loop at its steady state, with each given profile at its first level."""
        return self._at_rest(self.parameters(design, scenario), near, unstable)

    def operating_point(
        self, design: Mapping[str, float], scenario: Scenario, near: Array | None = None, *, unstable: bool = False
    ) -> OperatingPoint:
        """Return the point from which deviations are measured: the steady state, unless the runs start elsewhere."""
        return self.point_at(self.parameters(design, scenario), near, unstable=unstable)

    def point_at(self, parameters: Array, near: Array | None = None, *, unstable: bool = False) -> OperatingPoint:
        """Return `operating_point` for any vector `p`."""
        if not self.starts_elsewhere:
            return self._at_rest(parameters, near, unstable)
        loop, levels = self.loop, initial_levels(self.problem, parameters)
        needs_rest = not self.batch or "nominal" in self.spec.statistics
        rest = steady_state(loop, levels, parameters) if needs_rest else None
        state = initial_state(loop, levels, parameters, None if self.batch else rest)
        point = StartingPoint(loop, parameters, state, levels)
        if rest is not None:
            point.statistics = {"nominal": loop.signals(rest, levels, parameters)}
        return point

    def _at_rest(self, parameters: Array, near: Array | None, unstable: bool) -> OperatingPoint:
        key = parameters.tobytes(), None if near is None else near.tobytes(), unstable
        if (point := self._points.pop(key, None)) is None:
            levels = initial_levels(self.problem, parameters)
            point = OperatingPoint(self.loop, parameters, near, levels, unstable=unstable)
        self._points[key] = point
        if len(self._points) > min(_KEPT_POINTS, 1 + _KEPT_NUMBERS / (1 + len(point.state) ** 2)):
            del self._points[next(iter(self._points))]
        return point
