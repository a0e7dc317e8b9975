"""A trust-region search in which the cheap surrogate steers and true evaluations correct it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.solvers.descent import SURROGATE_DIFFERENCE, Model, Proposal, Proposer, descend
from robustdc.solvers.program import REOPENING, Outcome, Point, Program, Solver, Trial
from robustdc.solvers.qp import cost_unit, steered_step
from robustdc.solvers.slp import sequential_lp
from robustdc.solvers.sqp import QuadraticProposer

#: How much looser the tolerance is where the true values are only estimates.
_NONSMOOTH = 15


@dataclass(frozen=True)
class TrustRegion(Solver):
    """Each step minimises the corrected surrogate within the region, so it takes few true evaluations."""

    iterations: int = 40
    tolerance: float = 1e-4
    corrections: int = 6
    #: The share of the usual region with which a search on nonsmooth values begins.
    opening: float = 1.0

    def resumed(self) -> TrustRegion:
        return dataclasses.replace(self, opening=REOPENING)

    def run(self, program: Program, start: Point) -> Outcome:
        if not (program.nonsmooth(start) and len(start.x)):
            outcome = descend(
                program,
                start,
                _SurrogateProposer(self.tolerance / 3, 15) if program.has_surrogate else QuadraticProposer(),
                iterations=self.iterations,
                tolerance=self.tolerance,
                corrections=self.corrections,
                while_smooth=True,
            )
            start = outcome.point
            if not (program.nonsmooth(start) and len(start.x)):
                return outcome
        tolerance, radius = _NONSMOOTH * self.tolerance, 0.15 * self.opening
        return sequential_lp(program, start, iterations=self.iterations, tolerance=tolerance, radius=radius)


class _Region(Program):
    """The model inside the trust region, which is stretched to the unit box."""

    def __init__(self, model: Model, radius: float, shift: Array) -> None:
        self._model, self._shift = model, shift
        self.low = np.maximum(model.point.x - radius, 0)
        self.width = np.minimum(model.point.x + radius, 1) - self.low
        self.difference = min(SURROGATE_DIFFERENCE / radius, 0.1)

    def evaluate(self, xs: Sequence[Array], near: Point | None = None) -> list[Trial]:
        trials = self._model.values([self.low + self.width * x for x in xs], self._shift)
        return [t.moved(x, t.values) if isinstance(t, Point) else t for x, t in zip(xs, trials, strict=True)]


class _SurrogateProposer(Proposer):
    def __init__(self, tolerance: float, iterations: int) -> None:
        self._tolerance, self._iterations = tolerance, iterations

    def propose(self, model: Model, radius: float, penalty: float, shift: Array) -> Proposal:
        region, point = _Region(model, radius, shift), model.point
        start = point.moved((point.x - region.low) / region.width, point.values + shift)
        tolerance = self._tolerance / max(region.width.max(), 0.03)
        inner = descend(
            region, start, QuadraticProposer(), iterations=self._iterations, tolerance=tolerance, radius=0.5
        )
        found = inner.point
        if not shift.any():
            flat = 1e-3 * cost_unit(point, model.slopes) * np.eye(len(point.x))
            penalty = steered_step(point, model.slopes, flat, radius, penalty)[1]
            if found.violation < point.violation and not point.feasible:
                penalty = max(penalty, 2 * (found.cost - point.cost) / (point.violation - found.violation))
        return Proposal(point.moved(np.clip(region.low + region.width * found.x, 0, 1), found.values), 0.0, penalty)
