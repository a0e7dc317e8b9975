"""Searches made of SQP runs: repeated until they gain nothing, or taking the decisions in two groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.solvers.long_moves import with_long_moves
from robustdc.solvers.program import Ending, Magnitudes, Outcome, Point, Program, Solver, Trial

_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Restarted(Solver):
    """Runs a search again from its own answer. A fresh Hessian and region get past kinks where peaks trade places."""

    search: Solver
    tolerance: float
    #: If given, long moves of these sizes look beyond the local optimum.
    magnitudes: Magnitudes | None = None

    def local(self) -> Restarted:
        return Restarted(self.search, self.tolerance)

    def run(self, program: Program, start: Point) -> Outcome:
        if self.magnitudes is None:
            return self._repeated(program, start)
        return with_long_moves(program, start, lambda point: self._repeated(program, point), self.magnitudes.at)

    def _repeated(self, program: Program, start: Point) -> Outcome:
        outcome = self.search.run(program, start)
        for _ in range(_ROUNDS):
            before, outcome = outcome.point, self.search.run(program, outcome.point)
            if not _gained(before, outcome.point, self.tolerance):
                break
        return outcome


@dataclass(frozen=True, eq=False)
class Staged(Solver):
    """Moves the `tunings` alone. While that leaves a limit broken, it moves the others alone and tunes again."""

    search: Solver
    tunings: Array
    resize: bool

    def run(self, program: Program, start: Point) -> Outcome:
        outcome = self._over(program, start, self.tunings)
        for _ in range(_ROUNDS * self.resize):
            before = outcome.point
            if before.feasible:
                break
            outcome = self._over(program, self._over(program, before, ~self.tunings).point, self.tunings)
            if not _gained(before, outcome.point, 0.01):
                break
        return outcome

    def _over(self, program: Program, start: Point, moving: Array) -> Outcome:
        if not moving.any():
            program.visited(start)
            return Outcome(start, Ending.CONVERGED)
        part = _Part(program, start.x, moving)
        outcome = self.search.run(part, part.narrowed(start))
        return Outcome(outcome.point.data, outcome.ending, outcome.penalty)


def _gained(before: Point, after: Point, tolerance: float) -> bool:
    return after.rank < (before.rank[0], before.rank[1] - tolerance * abs(before.rank[1]))


class _Part(Program):
    """A program with some of its decisions frozen. Each point's data is the whole program's point."""

    def __init__(self, program: Program, x: Array, moving: Array) -> None:
        self._program, self._x, self._moving = program, x, moving
        self.has_surrogate, self.difference = program.has_surrogate, program.difference

    def narrowed(self, point: Point) -> Point:
        return Point(point.x[self._moving], point.costs, point.excess, point)

    def evaluate(self, xs: Sequence[Array], near: Point | None = None) -> list[Trial]:
        return self._back(self._program.evaluate(self._whole(xs), near.data if near else None))

    def nearby(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        return self._back(self._program.nearby(self._whole(xs), point.data))

    def surrogate(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        return self._back(self._program.surrogate(self._whole(xs), point.data))

    def visited(self, point: Point) -> None:
        self._program.visited(point.data)

    def _whole(self, xs: Sequence[Array]) -> list[Array]:
        whole = np.tile(self._x, (len(xs), 1))
        whole[:, self._moving] = np.reshape(xs, (len(xs), self._moving.sum()))
        return list(whole)

    def _back(self, trials: list[Trial]) -> list[Trial]:
        return [self.narrowed(trial) if isinstance(trial, Point) else trial for trial in trials]
