"""The problem as a search sees it: minimise the largest cost over the unit box, with every excess at most zero."""

from __future__ import annotations

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError

#: Searches aim this far inside each scaled limit, so that arriving within this distance is truly feasible.
MARGIN = 1e-5
#: The share of its box with which a solver goes on from an earlier answer.
REOPENING = 0.25


@dataclass(frozen=True, eq=False)
class Point:
    """One evaluated design. `data` belongs to the program."""

    x: Array
    costs: Array
    excess: Array
    data: Any = None
    #: The Jacobian of `values`, if a search that ended here had measured it.
    slopes: Array | None = field(default=None, kw_only=True)

    @property
    def cost(self) -> float:
        """The largest of the costs."""
        return float(self.costs.max())

    @property
    def values(self) -> Array:
        """The costs, then the excesses."""
        return np.concatenate([self.costs, self.excess])

    @property
    def feasible(self) -> bool:
        """Whether every limit holds."""
        return bool((self.excess <= 0).all())

    @property
    def violation(self) -> float:
        """The summed shortfall from the aim, which lies `MARGIN` inside the limits."""
        return float(np.maximum(self.excess + MARGIN, 0).sum())

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts feasible points by cost, then infeasible ones by violation."""
        return (False, self.cost) if self.feasible else (True, self.violation)

    def moved(self, x: Array, values: Array) -> Point:
        """Return a point like this one, at `x` and with other `values`."""
        return Point(x, values[: len(self.costs)], values[len(self.costs) :])


#: A design at which the loop does not work gives the error in place of a point.
Trial = Point | OperatingError


class Program(ABC):
    """Evaluates designs. Each call takes a batch of independent ones."""

    #: Whether `surrogate` is available.
    has_surrogate = False
    #: The difference step for `nearby`, which suits its noise.
    difference = 1e-3

    @abstractmethod
    def evaluate(self, xs: Sequence[Array], near: Point | None = None) -> list[Trial]:
        """Return the true values. `near` only helps the solvers start."""

    def nearby(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        """Return the true values close to `point`, with its discrete choices kept so that they are smooth."""
        return self.evaluate(xs, point)

    def surrogate(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        """Return the values of a cheap, smooth model that agrees with the truth at `point`."""
        raise NotImplementedError

    def nonsmooth(self, point: Point) -> bool:
        """Say whether the values at `point` are the largest of several pieces, of which more may yet be found."""
        return False

    def pieces(self, point: Point) -> Point:
        """Return `point` with a cost and an excess for each smooth piece. `nearby` keeps their number and order."""
        return point

    def visited(self, point: Point) -> None:  # noqa: B027 - optional
        """Hear of each design that the search moves to."""


class Ending(enum.StrEnum):
    """Why a search ended."""

    CONVERGED = "converged"
    STALLED = "stalled"
    OUT_OF_BUDGET = "reached its iteration limit"


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best point that a search saw, and the penalty that made its merit function exact."""

    point: Point
    ending: Ending
    penalty: float = 0.0


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """The length in the unit box of a change by 100 % in each decision: `|x + origin|`, between `least` and `most`."""

    origin: Array
    least: Array
    most: Array

    def at(self, x: Array) -> Array:
        """Return the lengths at a point."""
        return np.asarray(np.clip(np.abs(x + self.origin), self.least, self.most))


class Solver(ABC):
    """A way to move the decisions."""

    @abstractmethod
    def run(self, program: Program, start: Point) -> Outcome:
        """Search from an evaluated start."""

    def resumed(self) -> Solver:
        """Return the solver for a start that is an earlier answer."""
        return self

    def local(self) -> Solver:
        """Return the solver without any look beyond the nearest optimum."""
        return self


def jacobian(evaluate: Callable[[Sequence[Array], Point], list[Trial]], point: Point, step: float) -> Array:
    """Return one-sided differences of `point.values`, stepping the other way at a bound or a failure."""
    result = np.zeros((len(point.values), len(point.x)))
    steps, missing = np.where((point.x + step <= 1) & (point.x + step >= 0), step, -step), list(range(len(point.x)))
    for _ in range(2):
        xs = [point.x + np.diag(steps)[index] for index in missing]
        failed = []
        for index, trial in zip(missing, evaluate(xs, point), strict=True):
            if isinstance(trial, Point):
                result[:, index] = (trial.values - point.values) / steps[index]
            elif 0 <= point.x[index] - steps[index] <= 1:
                failed.append(index)
        steps, missing = -steps, failed
    return result
