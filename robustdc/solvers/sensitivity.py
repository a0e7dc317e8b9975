"""How the least cost moves when a program is changed a little, from its linearisation at the optimum.

The least cost of the linearised program, within a small box, is a convex function of the change. Its slope is the
Lagrange multiplier (Fiacco 1983). It is taken on both sides, because they differ where the multipliers are not unique.

The cost and the limits are maxima over time, and an optimum often lies where two peaks trade places. No one gradient
balances there, so gradients from designs close by are added until they do (Burke, Lewis and Overton 2005).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import daqp
import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SolverError
from robustdc.solvers.program import Point, Program, Trial, jacobian
from robustdc.solvers.qp import cost_unit


@dataclass(frozen=True)
class _Settings:
    #: Half the width of the box. It spans what a search may leave between its answer and a limit that binds.
    radius: float = 0.02
    #: The largest change whose effect is measured, in scaled excess or in the unit box. Limits that are closer than
    #: this to binding at once count as binding together.
    nudge: float = 1e-3
    #: The largest error in the conditions of an optimum at which the answer to a linear programme is accepted.
    optimal: float = 1e-8
    #: An excess that a move of this length uses up binds, however large it is in its own scale.
    touching: float = 1e-4
    #: Gradients are added, from this many difference steps away, while the imbalance is above `balanced`.
    distance: float = 4.0
    balanced: float = 0.01
    rounds: int = 5
    #: A gradient that leaves this share of the imbalance has met no kink, so no more are added.
    gain: float = 0.9
    #: The weight of a broken limit, in units of the cost. It only keeps every case solvable.
    penalty: float = 1e5


_SETTINGS = _Settings()


@dataclass(frozen=True, eq=False)
class Change:
    """For each unit of some change: how far each of a point's values moves, and each end of the unit box."""

    values: Array | float = 0.0
    low: Array | float = 0.0
    high: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Linearisation:
    """Planes through the costs and the binding excesses of a point. Row k stands for `point.values[origins[k]]`."""

    point: Point
    origins: Array
    values: Array
    slopes: Array
    #: The decisions that stay on their end of the unit box, whatever that costs.
    held: Array
    #: The slope of the cost that no limit or range holds back, as a share of its whole slope; zero at an optimum.
    imbalance: float = 0.0

    def rates(self, changes: Sequence[Change]) -> Array:
        """Return the slope of the least cost for each change: towards less of it, and towards more.

        It is infinite where no design nearby meets the limits.
        """
        sizes = np.array([self._nudge(change) for change in changes])
        cases = [(x, sign * size, 1.0) for x, size in zip(changes, sizes, strict=True) for sign in (-1, 1)]
        costs = self._least([(Change(), 0.0, 1.0), *cases])[0]
        return np.asarray((costs[1:].reshape(-1, 2) - costs[0]) * [-1, 1] / sizes[:, None])

    @property
    def unit(self) -> float:
        """The size of a change in cost that matters."""
        return cost_unit(self.point, self.slopes)

    def descent(self) -> tuple[float, Array]:
        """Return the imbalance, and the way down as a step of at most one in each decision."""
        costs, steps = self._least([(Change(), 0.0, 1.0), (Change(), 0.0, 0.5)])
        return float((costs[1] - costs[0]) / (0.5 * _SETTINGS.radius * self.unit)), steps[0]

    def _nudge(self, change: Change) -> float:
        """Return an amount of the change that the decisions can make up for well inside the box."""
        moved = np.abs(np.broadcast_to(change.values, self.point.values.shape)[self.origins])
        is_cost, reach = self.origins < len(self.point.costs), np.abs(self.slopes).max(axis=1, initial=0)
        room = np.where(is_cost, self.unit, np.where(reach > 0, np.maximum(np.minimum(reach, 1), reach / 10), 1))
        return _SETTINGS.nudge / (max((moved / room).max(), np.max(np.abs(change.low + change.high), initial=0)) or 1)

    def _least(self, cases: Sequence[tuple[Change, float, float]]) -> tuple[Array, Array]:
        """Return the least cost and its step for each case: a change, its amount, and a share of the box.

        The variables are the step, the largest cost and a slack, each over the radius.
        """
        x, radius, is_cost = self.point.x, _SETTINGS.radius, self.origins < len(self.point.costs)
        sizes = np.where(is_cost, self.unit, 1.0)
        rows = np.column_stack([self.slopes / sizes[:, None], -1.0 * is_cost, -1.0 * ~is_cost])
        weights, room, bounds = np.append(0 * x, [1, _SETTINGS.penalty]), [], list[Array]()
        for change, amount, share in cases:
            moved = amount * np.broadcast_to(change.values, self.point.values.shape)[self.origins]
            room.append((self.point.cost * is_cost - self.values - moved) / sizes / radius)
            ends = np.column_stack([amount * change.low - x, 1 + amount * change.high - x]) / radius
            ends[self.held] = (amount * (change.low + change.high + 0 * x) / radius)[self.held, None]
            bounds.append(np.vstack([np.clip(ends, -share, share), (-np.inf, np.inf), (0, np.inf)]))
        solutions = np.array([_linear_programme(weights, rows, *case) for case in zip(room, bounds, strict=True)])
        costs = np.where(solutions[:, -1] > 1e-7, np.inf, self.unit * radius * solutions[:, -2])
        return costs, solutions[:, : len(x)]


def _linear_programme(weights: Array, rows: Array, room: Array, bounds: Array) -> Array:
    """Minimise `weights @ x` with `rows @ x <= room` and `x` within `bounds`.

    DAQP is tried first, since importing SciPy's solvers takes a fifth of a small design. Its answer counts only if it
    meets the conditions of an optimum.
    """
    n, (low, high) = len(weights), np.clip(bounds, -1e30, 1e30).T
    upper, lower = np.append(high, room), np.append(low, np.full(len(room), -1e30))
    x, _, flag, info = daqp.solve(None, weights, rows, upper, lower, eps_prox=1.0, eta_prox=1e-12, primal_tol=1e-10)
    every, duals = np.vstack([np.eye(n), rows]), info["lam"]
    with np.errstate(all="ignore"):
        reached = every @ x
        gap = duals @ (np.where(duals > 0, upper, lower) - reached)
        errors = [*(reached - upper), *(lower - reached), *np.abs(weights + duals @ every), abs(gap)]
    if flag >= 1 and np.max(errors) <= _SETTINGS.optimal:
        return np.asarray(x)
    found = scipy.optimize.linprog(weights, rows, room, bounds=bounds)
    if found.x is None:
        raise SolverError(f"The linearised optimum could not be found: {found.message}")
    return np.asarray(found.x)


def linearise(program: Program, point: Point, binding: Array, held: Array) -> Linearisation:
    """Return the linearisation at a feasible `point`, over the excesses in the mask `binding` and any it touches."""

    def nearby(xs: Sequence[Array], _: Point) -> list[Trial]:
        return [program.pieces(x) if isinstance(x, Point) else x for x in program.nearby(xs, point)]

    centre = program.pieces(point)
    count, k = len(centre.costs) // len(point.costs), len(point.costs)
    origins = np.concatenate([np.tile(np.arange(k), count), np.tile(k + np.arange(len(point.excess)), count)])
    known = point.slopes if count == 1 else None
    slopes = jacobian(nearby, centre, program.difference) if known is None else known
    touched = centre.values + _SETTINGS.touching * np.abs(slopes).max(axis=1, initial=0) > 0
    kept = np.append(np.ones(k, dtype=bool), binding)[origins] | touched
    model = Linearisation(point, origins[kept], centre.values[kept], slopes[kept], held)
    imbalance, step = model.descent()
    if imbalance > _SETTINGS.balanced:  # in a narrow valley, the fault may be that of one-sided differences
        backward = jacobian(nearby, centre, -program.difference)
        model = dataclasses.replace(model, slopes=(slopes + backward)[kept] / 2)
        imbalance, step = model.descent()
    for _ in range(_SETTINGS.rounds):
        if imbalance <= _SETTINGS.balanced:
            break
        other = nearby([np.clip(point.x + _SETTINGS.distance * program.difference * step, 0, 1)], point)[0]
        if not isinstance(other, Point):
            break
        slopes = jacobian(nearby, other, program.difference)[kept]
        values = np.minimum(other.values[kept] + slopes @ (point.x - other.x), centre.values[kept])
        model = Linearisation(
            point,
            np.append(model.origins, origins[kept]),
            np.append(model.values, values),
            np.vstack([model.slopes, slopes]),
            held,
        )
        before, (imbalance, step) = imbalance, model.descent()
        if imbalance > _SETTINGS.gain * before:
            break
    return dataclasses.replace(model, imbalance=imbalance)
