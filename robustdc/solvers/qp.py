"""The quadratic programme of one SQP step, with slacks so that it is always solvable (Fletcher's Sl1QP)."""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SolverError
from robustdc.solvers.program import MARGIN, Point


@dataclass(frozen=True, eq=False)
class QuadraticStep:
    """A step, the multiplier of each cost and excess, and the violation that the linearised limits keep."""

    step: Array
    multipliers: Array
    violation: float


def cost_unit(point: Point, slopes: Array) -> float:
    """Return the size of a change in cost that matters, whatever the cost's units and offset."""
    return max(float(np.abs(slopes[np.argmax(point.costs)]).max(initial=0)), 1e-3 * abs(point.cost)) or 1.0


def quadratic_step(point: Point, slopes: Array, hessian: Array, radius: float, penalty: float) -> QuadraticStep:
    """Minimise the model of `largest cost + penalty * violation` within `radius` and the unit box."""
    n, k, unit = len(point.x), len(point.costs), cost_unit(point, slopes)
    values = np.concatenate([(point.costs - point.cost) / unit, point.excess + MARGIN]) / radius
    rows = np.vstack([slopes[:k] / unit, slopes[k:]])
    kept = k + np.flatnonzero(values[k:] + np.abs(rows[k:]).sum(axis=1) > 0)  # the rest cannot bind within the radius
    used, m = np.concatenate([np.arange(k), kept]), len(kept)
    # The variables are the step, the largest cost and the slacks, all divided by the radius.
    A = np.hstack([rows[used], np.zeros((k + m, 1 + m))])
    A[:k, n], A[k:, n + 1 :] = -1, -np.eye(m)
    weight = penalty / unit
    linear = np.concatenate([np.zeros(n), [1], np.full(m, weight)])
    H = np.diag(np.concatenate([np.full(n + 1, 1e-5), 1e-4 * weight / (1 + np.abs(values[kept]))]))
    H[:n, :n] += hessian * radius / unit
    low = np.concatenate([np.maximum(-point.x / radius, -1), [-1e30], np.zeros(m)])
    high = np.concatenate([np.minimum((1 - point.x) / radius, 1), np.full(1 + m, 1e30)])
    bounds = np.append(high, -values[used]), np.append(low, np.full(k + m, -1e30))
    solution, _, flag, info = daqp.solve(H, linear, A, *bounds, primal_tol=1e-8, iter_limit=2000)
    duals = info["lam"][len(low) :]
    if (
        flag < 1
        or not np.isfinite(solution).all()
        or (A @ solution + values[used]).max() > 1e-5 * (1 + np.abs(values[used]).max())
    ):
        # A badly scaled QP can defeat an active-set method. Its linear part still gives a descent step.
        ends = np.column_stack([np.where(low < -1e29, -np.inf, low), np.where(high > 1e29, np.inf, high)])
        result = scipy.optimize.linprog(
            linear / max(weight, 1), A, -values[used], bounds=ends, options={"maxiter": 10_000}
        )
        if result.x is None:
            raise SolverError(f"The search's subproblem could not be solved: {result.message}")
        solution, duals = result.x, -result.ineqlin.marginals * max(weight, 1)
    step = radius * np.clip(solution[:n], low[:n], high[:n])
    multipliers = np.zeros(len(values))
    multipliers[used] = np.maximum(duals, 0) * np.where(used < k, 1, unit)
    return QuadraticStep(step, multipliers, float(np.maximum(point.excess + MARGIN + slopes[k:] @ step, 0).sum()))


def steered_step(
    point: Point, slopes: Array, hessian: Array, radius: float, penalty: float
) -> tuple[QuadraticStep, float]:
    """Return the step, and a penalty large enough for it to gain nearly all the feasibility within reach.

    This is the steering rule of Byrd, Nocedal and Waltz (2008).
    """
    unit = cost_unit(point, slopes)
    ceiling = max(1e6 * unit, penalty)
    penalty = max(penalty, 1e-2 * unit)
    found = quadratic_step(point, slopes, hessian, radius, penalty)
    if found.violation > 0.01 * MARGIN:
        least = quadratic_step(point, slopes, hessian, radius, ceiling).violation
        goal = 0.01 * MARGIN + (least + 0.1 * max(point.violation - least, 0) if least > 0.01 * MARGIN else 0)
        while found.violation > goal and penalty < ceiling:
            penalty *= 4
            found = quadratic_step(point, slopes, hessian, radius, penalty)
    if found.violation <= 0.01 * MARGIN:
        needed = 2 * found.multipliers[len(point.costs) :].max(initial=0)
        return found, max(needed, penalty if penalty < 10 * needed else penalty / 2)
    # The step must lower the merit by a fair share of what it gains in feasibility.
    gained = point.violation - found.violation
    rise = (
        (point.costs + slopes[: len(point.costs)] @ found.step).max()
        - point.cost
        + found.step @ hessian @ found.step / 2
    )
    return found, min(max(penalty, 2 * rise / gained), ceiling) if gained > 0.01 * MARGIN else penalty
