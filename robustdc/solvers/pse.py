"""Power series expansion: expand, solve the expansion in a small box, move, and repeat (Mehta 2016; Rafiei 2020)."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.solvers.descent import restore
from robustdc.solvers.expansion import Differences, Expansion, best_step
from robustdc.solvers.long_moves import with_long_moves
from robustdc.solvers.program import MARGIN, REOPENING, Ending, Magnitudes, Outcome, Point, Program, Solver
from robustdc.solvers.radii import Gauge

MAX_ORDER = 4
_SHORTENINGS = 8
_QUIET_STEPS = 3
_PAUSE = 6
#: A step that adds this much scaled violation, unforeseen, has crossed a cliff.
_CLIFF = 1.0


@dataclass(frozen=True, eq=False)
class Step(Point):
    """A point, with how the search came to it."""

    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class PSESolver(Solver):
    """The settings are those of the `PSE` methods. `order` zero is chosen on line, and `radius` None trusts the box."""

    magnitudes: Magnitudes
    iterations: int
    tolerance: float
    order: int
    cross_terms: bool
    step: float
    box: float
    shrink: bool
    penalty: float
    window: int
    accuracy: float
    radius: str | None = None
    growth: float = 3.0
    analytical: bool = False
    long_moves: bool = False
    #: The share of `box` that a shrinking box begins with.
    opening: float = 1.0

    def resumed(self) -> PSESolver:
        return dataclasses.replace(self, opening=REOPENING)

    def local(self) -> PSESolver:
        return dataclasses.replace(self, long_moves=False)

    def run(self, program: Program, start: Point) -> Outcome:
        def walk(point: Point) -> Outcome:
            program.visited(point)
            return _Walk(self, program, point).finish() if len(point.x) else Outcome(point, Ending.CONVERGED)

        return with_long_moves(program, start, walk, self.magnitudes.at) if self.long_moves else walk(start)


def floating_change(series: list[float], window: int) -> float:
    """Return how far the mean of the last `window` entries lies from that of the `window` before (Mehta 3.11)."""
    if len(series) < 2 * window:
        return np.inf
    return float(abs(np.mean(series[-2 * window : -window]) - np.mean(series[-window:])))


class _Walk:
    def __init__(self, settings: PSESolver, program: Program, start: Point) -> None:
        self._settings, self._program = settings, program
        self._point = self._best = start
        self._boxes = np.full(len(start.x), settings.box * (settings.opening if settings.shrink else 1))
        self._last = np.zeros(len(start.x))
        self._costs: list[float] = []
        self._violations: list[float] = []
        self._size, self._quiet, self._pause = abs(start.cost), 0, 0
        self._rng = np.random.default_rng(0)

    def finish(self) -> Outcome:
        settings, ending = self._settings, Ending.OUT_OF_BUDGET
        for _ in range(settings.iterations):
            expansion, radii = self._expand()
            if not self._move(expansion, radii):
                ending = Ending.STALLED
                break
            if self._settled(expansion):
                ending = Ending.CONVERGED
                break
        if not self._point.feasible and (not self._best.feasible or self._point.cost < self._best.cost):
            self._restore()
        if ending is Ending.CONVERGED and not self._best.feasible:
            ending = Ending.STALLED
        return Outcome(self._best, ending, self._penalty)

    @property
    def _penalty(self) -> float:
        return self._settings.penalty * (self._size or 1.0)

    def _expand(self) -> tuple[Expansion, Array]:
        """Return an expansion and the radii within which it is used, raising the order where it is not accurate."""
        settings, point = self._settings, self._point
        lengths = settings.magnitudes.at(point.x)
        steps, radii = settings.step * lengths, self._boxes * lengths
        differences, tried = Differences(self._program, point, steps), []
        self._pause -= 1
        for order in range(settings.order or 1, MAX_ORDER + 1):
            expansion, found = differences.expansion(order, settings.cross_terms), radii
            size = max(abs(point.cost), self._sensitivity(expansion))
            self._size = max(self._size, size)
            gauge = Gauge(self._program, expansion, steps, radii, size or 1.0, settings.accuracy, settings.analytical)
            if settings.radius:
                found, accurate = gauge.joint() if settings.radius == "joint" else gauge.stepwise(settings.growth)
            elif settings.order:
                accurate = True
            else:
                accurate = gauge.holds([list(self._rng.uniform(-radii, radii, (2 * len(radii), len(radii))))])[0]
            if accurate or (self._pause > 0 and order > 1):
                return expansion, found
            tried.append((expansion, found))
        # No order helps at a kink, and high ones swing wildly there. Go on with a low one, and do not retry at once.
        self._pause = _PAUSE
        return tried[0 if settings.order else 1]

    def _sensitivity(self, expansion: Expansion) -> float:
        point = expansion.point
        return float(np.abs(expansion.terms[0, np.argmax(point.costs)]) @ self._settings.magnitudes.at(point.x))

    def _move(self, expansion: Expansion, radii: Array) -> bool:
        """Take the subproblem's step, shortened until the loop works and, in a shrinking box, no cliff is crossed."""
        settings, point = self._settings, self._point
        for halvings in range(_SHORTENINGS):
            step = best_step(expansion, radii / 2**halvings, self._penalty)
            trial = self._program.evaluate([np.clip(point.x + step, 0, 1)], point)[0] if step.any() else point
            if isinstance(trial, Point) and (not settings.shrink or trial.violation < 2 * point.violation + _CLIFF):
                break
        else:
            return False
        self._arrive(trial, expansion, step, radii / 2**halvings)
        if settings.shrink:
            factors = np.where(step * self._last < 0, 0.5, 1.2) / 2**halvings
            self._boxes = np.clip(self._boxes * factors, 1e-5 * settings.box, settings.box)
        self._last = step
        return True

    def _arrive(self, trial: Point, expansion: Expansion, step: Array, radii: Array) -> None:
        expected = trial.moved(trial.x, expansion.values(step))
        details = {
            "predicted_cost": expected.cost,
            "slack": float(np.maximum(expected.excess, 0).sum()),
            "box": (radii / self._settings.magnitudes.at(expansion.point.x)).tolist(),
            "order": len(expansion.terms),
        }
        self._point = Step(trial.x, trial.costs, trial.excess, trial.data, details)
        self._best = min(self._best, self._point, key=lambda candidate: candidate.rank)
        self._program.visited(self._point)

    def _settled(self, expansion: Expansion) -> bool:
        """Apply the floating-average rule to the cost and the violation, or stop sooner if the steps have died out."""
        settings, point, before = self._settings, self._point, expansion.point
        self._costs.append(point.cost)
        self._violations.append(point.violation)
        # A large constant in the cost must not end the search, so its sensitivity caps the yardstick.
        yardstick = float(np.clip(3 * self._sensitivity(expansion), 1e-6 * abs(point.cost), abs(point.cost)))
        enough = settings.tolerance * yardstick
        stuck = abs(point.violation - before.violation) <= 0.1 * settings.tolerance * point.violation
        still = abs(point.cost - before.cost) <= 0.03 * enough and (point.violation < 100 * MARGIN or stuck)
        self._quiet = self._quiet + 1 if still else 0
        if self._quiet >= _QUIET_STEPS or not self._last.any():
            return True
        recent = self._violations[-settings.window :]
        level = floating_change(self._violations, settings.window) <= 10 * settings.tolerance * np.mean(recent)
        return floating_change(self._costs, settings.window) <= enough and (level or min(recent) < 100 * MARGIN)

    def _restore(self) -> None:
        def slopes(point: Point) -> Array:
            steps = self._settings.step * self._settings.magnitudes.at(point.x)
            return Differences(self._program, point, steps).expansion(2, False).terms[0]

        restored = restore(slopes, self._point, self._program.evaluate)
        if restored.rank < self._best.rank:
            self._best = restored
            self._program.visited(restored)
