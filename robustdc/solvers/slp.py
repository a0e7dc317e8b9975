"""Sequential linear programming, for values that are the largest of several pieces, of which more may yet be found.

Each step solves a linear programme over all the pieces, inside a move limit for each decision. A step is never taken
back for being dearer than promised, since the cause may be a newly found piece that held before the step too. Instead
a decision's limit shrinks when it turns round, and all shrink when the search stops gaining.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SolverError
from robustdc.solvers.descent import restore
from robustdc.solvers.program import MARGIN, Ending, Outcome, Point, Program, Trial, jacobian
from robustdc.solvers.qp import cost_unit, quadratic_step

_WIDEST = 0.25
_PENALTY = 30  # of a broken limit, in units of the cost; a limit is scaled by its signal's swing
_PATIENCE = 3


def sequential_lp(program: Program, start: Point, *, iterations: int, tolerance: float, radius: float) -> Outcome:
    """Lower the cost until a step promises less than `tolerance` of it, or of its unit if that is smaller."""
    limits, last, stuck = np.full(len(start.x), radius), np.zeros(len(start.x)), 0
    worths: list[float] = []
    ending, (pieces, slopes) = Ending.OUT_OF_BUDGET, _linearised(program, start)
    for _ in range(iterations):
        enough = tolerance * min(cost_unit(pieces, slopes), abs(pieces.cost) or np.inf)
        (step, expected), worth = _linear_step(pieces, slopes, limits), _worth(pieces, slopes)
        if worth - expected <= enough and pieces.excess.max(initial=0) < 10 * tolerance:
            ending = Ending.CONVERGED
            break
        worths.append(worth)
        stuck = stuck + 1 if len(worths) > _PATIENCE and worth > worths[-1 - _PATIENCE] - enough else 0
        if stuck > 2 * _PATIENCE:
            ending = Ending.STALLED
            break
        trial = program.evaluate([np.clip(pieces.x + step, 0, 1)], pieces.data)[0]
        if not isinstance(trial, Point):
            limits = np.where(np.abs(step) > 0.1 * limits, np.abs(step), limits) / 2
            continue
        factors = np.select([step * last < 0, np.full(len(step), stuck > 0), step * last > 0], [0.5, 0.85, 1.3], 1.0)
        limits, last = np.where(np.abs(step) > 0.5 * limits, np.minimum(limits * factors, _WIDEST), limits), step
        pieces, slopes = _linearised(program, trial)
    if not pieces.feasible:
        base = pieces
        pieces = restore(lambda _: slopes, base, lambda xs, _: _nearby(program, xs, base))
        program.visited(pieces.data)
    return Outcome(pieces.data, ending)


def _split(program: Program, point: Point) -> Point:
    """Return the pieces of a point, with the point itself as their data."""
    return dataclasses.replace(program.pieces(point), data=point)


def _nearby(program: Program, xs: Sequence[Array], pieces: Point) -> list[Trial]:
    return [_split(program, trial) if isinstance(trial, Point) else trial for trial in program.nearby(xs, pieces.data)]


def _linearised(program: Program, point: Point) -> tuple[Point, Array]:
    program.visited(point)
    pieces = _split(program, point)
    return pieces, jacobian(partial(_nearby, program), pieces, program.difference)


def _worth(pieces: Point, slopes: Array) -> float:
    """Return what a design would cost after the shortest step back inside its limits."""
    k = len(pieces.costs)
    if pieces.feasible:
        return pieces.cost
    aim, only_limits = Point(pieces.x, np.zeros(k), pieces.excess), np.vstack([0 * slopes[:k], slopes[k:]])
    found = quadratic_step(aim, only_limits, np.eye(len(pieces.x)), _WIDEST, 1e4)
    return float(
        (pieces.costs + slopes[:k] @ found.step).max() + _PENALTY * cost_unit(pieces, slopes) * found.violation
    )


def _linear_step(pieces: Point, slopes: Array, limits: Array) -> tuple[Array, float]:
    """Return the best step within the move limits, and the cost expected there."""
    n, k, m, unit = len(pieces.x), len(pieces.costs), len(pieces.excess), cost_unit(pieces, slopes)
    # The variables are the step, the rise of the largest cost, and a slack for each limit.
    rows = np.block(
        [[slopes[:k] / unit, -np.ones((k, 1)), np.zeros((k, m))], [slopes[k:], np.zeros((m, 1)), -np.eye(m)]]
    )
    room = -np.concatenate([(pieces.costs - pieces.cost) / unit, pieces.excess + MARGIN])
    low = np.concatenate([np.maximum(-pieces.x, -limits), [-np.inf], np.zeros(m)])
    high = np.concatenate([np.minimum(1 - pieces.x, limits), np.full(1 + m, np.inf)])
    weights = np.concatenate([np.zeros(n), [1], np.full(m, _PENALTY)])
    result = scipy.optimize.linprog(
        weights, rows, room, bounds=np.column_stack([low, high]), options={"maxiter": 100_000}
    )
    if result.x is None:
        raise SolverError(f"The search's subproblem could not be solved: {result.message}")
    step = np.where(np.abs(slopes).max(axis=0) > 0, result.x[:n], 0)
    return step, float(pieces.cost + unit * result.fun)
