"""The method whose designs are proved on the nonlinear plant."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, positive
from robustdc.enclosure import Settings
from robustdc.envelopes.base import Envelope
from robustdc.envelopes.enclosure import EnclosureEnvelope
from robustdc.methods.base import Method
from robustdc.model.problem import Problem
from robustdc.solvers.program import Outcome, Point, Program, Solver, Trial
from robustdc.solvers.sqp import SQP

#: The search first runs on cells this loose, of which there are few.
_ROUGH = 0.3
#: The share stops growing at one, so a search for a design that has a bound aims this far beyond.
_BEYOND = 0.05


@dataclass(frozen=True, kw_only=True)
class Enclosure(Method):
    """The cheapest design whose limits are proved on the nonlinear plant, for all time.

    Parameters
    ----------
    looseness
        The intervals of the uncertain parameters are cut into cells, until a cell's width adds no more than this share
        to how far a signal swings. Less gives a cheaper design, and takes longer.
    """

    name = "enclosure"
    looseness: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.looseness, "looseness")

    def _envelope(self, problem: Problem) -> Envelope[Any]:
        return EnclosureEnvelope(Settings(looseness=max(self.looseness, _ROUGH)), Settings(looseness=self.looseness))

    def _solver(self, problem: Problem) -> Solver:
        return ProvableSQP(SQP(self.iterations, self.tolerance))


@dataclass(frozen=True)
class ProvableSQP(Solver):
    """Runs a search with one more limit: that the bound exists."""

    search: Solver

    def run(self, program: Program, start: Point) -> Outcome:
        outcome = self.search.run(_WithExistence(program), _with_existence(start))
        if not (point := outcome.point).feasible:
            return outcome
        slopes = None if point.slopes is None else point.slopes[: len(start.values)]
        own = dataclasses.replace(point, excess=point.excess[: len(start.excess)], slopes=slopes)
        return dataclasses.replace(outcome, point=own)


class _WithExistence(Program):
    def __init__(self, program: Program) -> None:
        self._program, self.difference = program, program.difference

    def evaluate(self, xs: Sequence[Array], near: Point | None = None) -> list[Trial]:
        return [_with_existence(x) if isinstance(x, Point) else x for x in self._program.evaluate(xs, near)]

    def nearby(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        return [_with_existence(x) if isinstance(x, Point) else x for x in self._program.nearby(xs, point)]

    def visited(self, point: Point) -> None:
        self._program.visited(point)


def _with_existence(point: Point) -> Point:
    cells = [evaluation.choices for evaluation in point.data]
    excess = [1 + _BEYOND - x.share if x.reason else -_BEYOND for x in cells]
    return dataclasses.replace(point, excess=np.append(point.excess, excess))
