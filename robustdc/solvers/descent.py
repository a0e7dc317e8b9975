"""The loop that the SQP and trust-region searches share: propose a step on a model, and test it on the truth.

Where the program has a surrogate, the surrogate supplies the slopes. When that stops giving progress, true differences
measure the surrogate's error in slope and the model is corrected for it, so the search ends at an optimum of the truth.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustdc._values import Array
from robustdc.solvers.program import MARGIN, Ending, Outcome, Point, Program, Trial, jacobian
from robustdc.solvers.qp import cost_unit, quadratic_step

SURROGATE_DIFFERENCE = 1e-5
_CORRECTIONS = 2
_RESTORATIONS = 8


class Model:
    """What is known around one point. `slope_error` is the measured error in the surrogate's slopes."""

    def __init__(self, program: Program, point: Point, slope_error: Array | None = None) -> None:
        self.program, self.point = program, point
        self.slope_error = np.zeros((len(point.values), len(point.x))) if slope_error is None else slope_error

    @cached_property
    def _own_slopes(self) -> Array:
        if self.program.has_surrogate:
            return jacobian(self.program.surrogate, self.point, SURROGATE_DIFFERENCE)
        return self._true_slopes()

    @property
    def slopes(self) -> Array:
        """The Jacobian of the costs and excesses."""
        return np.asarray(self._own_slopes + self.slope_error)

    def correct(self) -> None:
        """Measure the true slopes here."""
        self.slope_error = self._true_slopes() - self._own_slopes

    def values(self, xs: Sequence[Array], shift: Array) -> list[Trial]:
        """Return the corrected surrogate's values, plus `shift`."""
        return [
            trial.moved(x, trial.values + shift + self.slope_error @ (x - self.point.x))
            if isinstance(trial, Point)
            else trial
            for x, trial in zip(xs, self.program.surrogate(xs, self.point), strict=True)
        ]

    def _true_slopes(self) -> Array:
        return jacobian(self.program.nearby, self.point, self.program.difference)


@dataclass(frozen=True, eq=False)
class Proposal:
    """Where the model leads with what it expects there, and the cost that its curvature adds."""

    expected: Point
    curvature: float
    penalty: float


class Proposer(ABC):
    """Chooses steps on a model."""

    @abstractmethod
    def propose(self, model: Model, radius: float, penalty: float, shift: Array) -> Proposal:
        """Return the best step within `radius` for the model with `shift` added to its values."""

    def moved(self, old: Model, new: Model) -> None:  # noqa: B027 - optional
        """Learn from an accepted step."""


def descend(
    program: Program,
    start: Point,
    proposer: Proposer,
    *,
    iterations: int,
    tolerance: float,
    radius: float = 0.2,
    corrections: int = 0,
    while_smooth: bool = False,
) -> Outcome:
    """Lower `largest cost + penalty * violation` until a step promises less than `tolerance` of the cost's unit.

    `corrections` is the budget of true slope measurements for a program that has a surrogate. A search `while_smooth`
    ends at the first trial that is not: its pieces were dear to find, and would be lost if it were rejected.
    """
    model, best, penalty, ending = Model(program, start), start, 0.0, Ending.OUT_OF_BUDGET
    corrections, exact, failures, slow = corrections * program.has_surrogate, False, 0, 0
    program.visited(start)
    if not len(start.x):
        return Outcome(start, Ending.CONVERGED)
    for _ in range(iterations):
        point = model.point
        proposal = proposer.propose(model, radius, penalty, 0 * point.values)
        penalty, length = proposal.penalty, float(np.abs(proposal.expected.x - point.x).max())
        promise = merit(point, penalty) - merit(proposal.expected, penalty) - proposal.curvature
        enough = tolerance * cost_unit(point, model.slopes)
        if not point.feasible:  # then the penalty may dwarf the cost
            enough = max(enough, tolerance * penalty * point.violation)
        stalled = radius < tolerance**0.75 / 10 or slow >= 5
        done = stalled or promise <= enough
        if (done or failures >= 2) and corrections and not exact:
            model.correct()
            corrections, exact, failures, slow, radius = corrections - 1, True, 0, 0, max(4 * radius, 0.05)
            continue
        if done:
            ending = Ending.STALLED if stalled else Ending.CONVERGED
            break
        trial = _try(model, proposer, proposal, radius, promise)
        if isinstance(trial, Point):
            if while_smooth and program.nonsmooth(trial):
                return Outcome(trial, Ending.STALLED, penalty)
            best = min(best, trial, key=lambda candidate: candidate.rank)
        gain = merit(point, penalty) - merit(trial, penalty) if isinstance(trial, Point) else -np.inf
        if isinstance(trial, Point) and gain > 0.05 * promise:
            new = Model(program, trial, model.slope_error)
            program.visited(trial)
            proposer.moved(model, new)
            model, exact, slow = new, False, slow + 1 if gain < 3 * enough else 0
        failures = failures + 1 if gain < 0.25 * promise else 0
        if gain < 0.25 * promise:
            radius = length / (2 if gain > 0 else 3)
        elif gain > 0.6 * promise:
            radius = min(max(radius, 2 * length), 1.0)
    if not model.point.feasible and (not best.feasible or model.point.cost < best.cost):
        restored = restore(lambda _: model.slopes, model.point, program.evaluate)
        if restored.feasible:
            program.visited(restored)
        best = min(best, restored, key=lambda candidate: candidate.rank)
    if best is model.point and ending is not Ending.OUT_OF_BUDGET and (exact or not program.has_surrogate):
        best = dataclasses.replace(best, slopes=model.slopes)
    return Outcome(best, ending, penalty)


def merit(point: Point, penalty: float) -> float:
    """Return what a search lowers."""
    return point.cost + penalty * point.violation


def _try(model: Model, proposer: Proposer, proposal: Proposal, radius: float, promise: float) -> Trial:
    """Evaluate a proposal. If curved limits spoil it, shift the model by its error there and propose again."""
    point, penalty = model.point, proposal.penalty
    best = trial = model.program.evaluate([proposal.expected.x], point)[0]
    shift = 0 * point.values
    for _ in range(_CORRECTIONS):
        if not (isinstance(trial, Point) and isinstance(best, Point)):
            break
        if model.program.nonsmooth(trial) and not model.program.nonsmooth(point):
            return trial
        spoilt = penalty * (trial.violation - proposal.expected.violation)
        if merit(point, penalty) - merit(best, penalty) > 0.6 * promise or spoilt < 0.2 * promise:
            break
        shift = shift + trial.values - proposal.expected.values
        proposal = proposer.propose(model, radius, penalty, shift)
        if merit(proposal.expected, penalty) > min(merit(point, penalty), merit(best, penalty)):
            break
        trial = model.program.evaluate([proposal.expected.x], point)[0]
        if isinstance(trial, Point) and merit(trial, penalty) < merit(best, penalty):
            best = trial
    return best


def restore(
    slopes: Callable[[Point], Array], point: Point, evaluate: Callable[[Sequence[Array], Point], list[Trial]]
) -> Point:
    """Take the shortest steps back inside the limits, aiming deeper each time in case the values are noisy."""
    k, best, depth = len(point.costs), point, 0 * point.excess
    for attempt in range(_RESTORATIONS):
        aim = Point(point.x, np.zeros(k), point.excess + (2**attempt - 1) * MARGIN + depth)
        only_limits = slopes(point) * (np.arange(len(point.values)) >= k)[:, None]
        found = quadratic_step(aim, only_limits, np.eye(len(point.x)), 0.1, 1e4)
        if found.violation > 0.5 * aim.violation:
            break
        trial = evaluate([np.clip(point.x + found.step, 0, 1)], point)[0]
        if not isinstance(trial, Point):
            break
        if trial.violation > 0.2 * point.violation:  # it is no slip of second order
            depth = depth + np.maximum(trial.excess, 0)
        point, best = trial, min(best, trial, key=lambda candidate: candidate.rank)
        if point.feasible:
            break
    return best
