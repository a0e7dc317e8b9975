"""Power series expansions of the costs and excesses, and the subproblem that a back-off step solves on them."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.solvers.program import MARGIN, Point, Program, Trial

_MILD = 30.0
#: The error in a scaled limit that stays this far from binding cannot mislead a step.
_FAR = 0.25


@dataclass(frozen=True, eq=False)
class Expansion:
    """`values + sum_k terms[k] @ step**(k + 1) + step @ cross @ step / 2` about `point`."""

    point: Point
    #: Shaped (order, values, decisions).
    terms: Array
    #: Shaped (values, decisions, decisions), with a zero diagonal.
    cross: Array

    def values(self, step: Array) -> Array:
        """Return the costs and excesses after a step."""
        powers = step ** np.arange(1, len(self.terms) + 1)[:, None]
        return np.asarray(self.point.values + np.einsum("kvp,kp->v", self.terms, powers) + self.cross @ step @ step / 2)

    def slopes(self, step: Array) -> Array:
        """Return their Jacobian there."""
        orders = np.arange(1, len(self.terms) + 1)[:, None]
        return np.asarray(np.einsum("kvp,kp->vp", self.terms, orders * step ** (orders - 1)) + self.cross @ step)

    def errors(self, trials: Sequence[Trial], cost_size: float) -> float:
        """Return the largest RMS error of any value over true `trials`, relative to its size (Rafiei 2020, 5-3)."""
        points = [trial for trial in trials if isinstance(trial, Point)]
        if len(points) < len(trials):
            return np.inf
        least = np.where(np.arange(len(self.point.values)) < len(self.point.costs), cost_size, 1.0)
        true, expected = np.array([(x.values, self.values(x.x - self.point.x)) for x in points]).swapaxes(0, 1)
        misses = (true - expected) / np.maximum(np.abs(true), least)
        misses[:, len(self.point.costs) :] *= (np.maximum(true, expected) > -_FAR)[:, len(self.point.costs) :]
        return float(np.sqrt(np.mean(np.square(misses), axis=0)).max())


class Differences:
    """Builds expansions about one point, running each difference point once however often the order is raised."""

    def __init__(self, program: Program, point: Point, steps: Array) -> None:
        self._program, self._point, self._steps = program, point, np.minimum(steps, 0.1)
        self._known: dict[tuple[float, ...], Trial] = {}

    def expansion(self, order: int, cross: bool) -> Expansion:
        """Return the expansion. Differences are central, and one-sided at a bound or where the loop does not work."""
        n, count = len(self._steps), {1: 1, 2: 2}.get(order, 4)
        terms, good = np.zeros((order, len(self._point.values), n)), [list[int]() for _ in range(n)]
        for _ in range(3):
            wanted = [self._stencil(index, count) for index in range(n)]
            self._run([self._offset({index: k}) for index in range(n) for k in wanted[index]])
            self._drop_cliffs()
            good = [[k for k in wanted[index] if self._change({index: k}) is not None] for index in range(n)]
            if good == wanted:
                break
        for index, multiples in enumerate(good):
            if multiples:
                powers = np.arange(1, len(multiples) + 1)
                changes = np.array([self._change({index: k}) for k in multiples])
                fitted = np.linalg.solve(np.array(multiples, dtype=float)[:, None] ** powers, changes)
                terms[: len(multiples), :, index] = (fitted / self._steps[index] ** powers[:, None])[:order]
        mixed = self._cross(good) if cross and order > 1 else np.zeros((terms.shape[1], n, n))
        return Expansion(self._point, terms, mixed)

    def _stencil(self, index: int, count: int) -> list[int]:
        usable: list[int] = []
        for sign in (1, -1):
            for k in range(sign, 5 * sign, sign):
                failed = self._offset({index: k}) in self._known and self._change({index: k}) is None
                if failed or not 0 <= self._point.x[index] + k * self._steps[index] <= 1:
                    break
                usable.append(k)
        return sorted(usable, key=abs)[:count]

    def _drop_cliffs(self) -> None:
        """Count as failed a point where a limit leaps, though it hardly moves on the other side.

        A polynomial through such a point has a deep false minimum next to the centre.
        """
        first = len(self._point.costs)
        for offset, trial in self._known.items():
            other = self._known.get(tuple(-k for k in offset))
            if isinstance(trial, Point) and isinstance(other, Point):
                here, there = (np.abs(x.values - self._point.values)[first:] for x in (trial, other))
                if (here > 5 * there + _FAR).any() and not (there > 5 * here + _FAR).any():
                    self._known[offset] = OperatingError("a limit leaps here.")

    def _cross(self, good: list[list[int]]) -> Array:
        n = len(good)
        mixed = np.zeros((len(self._point.values), n, n))
        moves = [multiples[:2] if multiples[:2] == [1, -1] else [0, *multiples[:1]] for multiples in good]
        pairs = [(i, j) for i, j in itertools.combinations(range(n), 2) if good[i] and good[j]]
        corners = {(i, j): [{i: a, j: b} for a in moves[i] for b in moves[j]] for i, j in pairs}
        self._run([self._offset(corner) for four in corners.values() for corner in four])
        for (i, j), four in corners.items():
            changes = [change for corner in four if (change := self._change(corner)) is not None]
            if len(changes) == 4:
                area = (moves[i][0] - moves[i][1]) * (moves[j][0] - moves[j][1]) * self._steps[i] * self._steps[j]
                mixed[:, i, j] = mixed[:, j, i] = np.array([1, -1, -1, 1]) @ changes / area
        return mixed

    def _offset(self, multiples: dict[int, int]) -> tuple[float, ...]:
        return tuple(float(multiples.get(index, 0)) for index in range(len(self._steps)))

    def _change(self, multiples: dict[int, int]) -> Array | None:
        trial = self._known[self._offset(multiples)] if any(multiples.values()) else self._point
        return trial.values - self._point.values if isinstance(trial, Point) else None

    def _run(self, offsets: list[tuple[float, ...]]) -> None:
        new = [offset for offset in dict.fromkeys(offsets) if any(offset) and offset not in self._known]
        trials = self._program.nearby([self._point.x + self._steps * offset for offset in new], self._point)
        self._known |= zip(new, trials, strict=True)


def best_step(expansion: Expansion, radii: Array, penalty: float, shift: Array | float = 0.0) -> Array:
    """Minimise `largest cost + penalty * sum(slacks)` within `radii` and the unit box (Rafiei 2020, eq. 3-14).

    `shift` is added to the excesses. The linear programme solves order one, and is the start for the higher orders.
    """
    point, k, n = expansion.point, len(expansion.point.costs), len(radii)
    if not radii.any():
        return np.zeros(n)
    unit = max(float((np.abs(expansion.terms[0, :k]) @ radii).max()), 1e-7 * penalty * radii.max(), 1e-300)
    orders = np.arange(1, len(expansion.terms) + 1)[:, None]
    travel = np.einsum("kvp,kp->v", np.abs(expansion.terms), radii**orders) + np.abs(expansion.cross) @ radii @ radii
    offset = np.concatenate([np.full(k, -point.cost), np.zeros(len(point.excess)) + 2 * MARGIN + shift])
    rows = np.flatnonzero((np.arange(len(offset)) < k) | (point.values + offset + travel > 0))
    sizes = np.where(rows < k, unit, np.maximum(travel[rows], 1e-9))
    # The variables are the step as a share of the radii, the largest cost and the slacks, each of a size near one.
    weights = np.concatenate([np.zeros(n), [1.0], penalty * sizes[k:] / unit])
    relief = np.zeros((len(rows), len(weights) - n))
    relief[:k, 0], relief[k:, 1:] = 1, np.eye(len(rows) - k)
    spans = np.maximum(radii, 1e-300)
    bounds = [*zip(-np.minimum(point.x / spans, 1), np.minimum((1 - point.x) / spans, 1), strict=True)]
    idle = ~(np.abs(expansion.terms[:, rows]).sum(axis=0) * radii > 1e-9 * sizes[:, None]).any(axis=0)
    bounds = [(0.0, 0.0) if still else pair for still, pair in zip(idle, bounds, strict=True)]
    bounds += [(-np.inf, np.inf)] + [(0.0, np.inf)] * (len(rows) - k)

    def room(y: Array) -> Array:
        return np.asarray(relief @ y[n:] - (expansion.values(y[:n] * radii) + offset)[rows] / sizes)

    def room_slopes(y: Array) -> Array:
        return np.hstack([-expansion.slopes(y[:n] * radii)[rows] * radii / sizes[:, None], relief])

    def completed(y: Array) -> Array:
        step = np.clip(np.nan_to_num(y[:n]), *np.array(bounds[:n]).T)
        needed = -room(np.append(step, np.zeros(len(weights) - n)))
        return np.concatenate([step, [needed[:k].max()], np.maximum(needed[k:], 0)])

    zero = np.zeros(len(weights))
    linear = scipy.optimize.linprog(weights, -room_slopes(zero), room(zero), bounds=bounds, options={"maxiter": 10_000})
    vertex = zero if linear.x is None else linear.x
    found = [completed(share * vertex) for share in (0, 1, 0.5, 0.25)]
    # SLSQP fails on steep weights. Mild ones give the same step whenever they leave no slack.
    for tried in (np.minimum(weights, _MILD), weights * min(1, _MILD / weights.max())):
        if len(expansion.terms) == 1 or idle.all():
            break
        with warnings.catch_warnings(action="ignore"):  # the answer is judged below, whatever the solver says
            result = scipy.optimize.minimize(
                lambda y, w=tried: (w @ y, w),
                min(found, key=lambda y: weights @ y),
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints={"type": "ineq", "fun": room, "jac": room_slopes},
                options={"maxiter": 60, "ftol": 1e-10},
            )
        found.append(completed(result.x))
        if result.success and found[-1][n + 1 :].sum() < 1e-8:
            break
    return np.asarray(min(found, key=lambda y: weights @ y)[:n] * radii)
