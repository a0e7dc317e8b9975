"""Newton's method for a model's algebraic equations, on numbers. `simulation/algebraic.py` is its traced twin.

A step is damped until the equations are nearly linear along it, so that the iteration keeps to the branch of the first
guess (Deuflhard, Newton Methods for Nonlinear Problems, 2004, section 3.3).
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError

#: A step is measured against a variable's size plus this share of its first guess, and ends the iteration below that.
FLOOR, CONVERGED = 1e-3, 1e-6
#: A step is taken if the equations depart from their tangent by less than this share of it.
NONLINEARITY = 0.75
#: No shortening makes a step past a kink pass that test. So one is taken below this damping and this length.
ACROSS = 0.01, 1e-3
#: The factor on the damping after a step is refused or taken, its least value, and the most steps tried.
SHORTENING, LEAST_DAMPING, MOST_STEPS = 0.25, 1e-10, 300
_DIFFERENCE, _SINGULAR = 1e-7, 1e-7

Residual = Callable[[Array], Array]


def sizes_of(guess: Array) -> Array:
    """Return a positive magnitude for each variable."""
    return np.where(guess == 0, 1.0, np.abs(guess))


def solve(residual: Residual, guess: Array) -> Array:
    """Return the root that damped Newton steps reach from `guess`, or NaN."""
    y, value, damping, inverse = guess, residual(guess), 1.0, None
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(MOST_STEPS):
            unit = np.abs(y) + FLOOR * sizes_of(guess)
            inverse = np.linalg.inv(_jacobian(residual, y, value, unit)) if inverse is None else inverse
            step = -inverse @ value
            length = np.linalg.norm(step / unit)
            if length <= CONVERGED:
                return np.asarray(y + step - inverse @ residual(y + step))
            if not (np.isfinite(length) and damping >= LEAST_DAMPING):
                break
            ahead = _within_domain(residual, y + damping * step)
            departure = np.linalg.norm((inverse @ ahead + (1 - damping) * step) / unit)
            at_a_kink = damping < ACROSS[0] and damping * length < ACROSS[1] and departure < np.inf
            if departure <= NONLINEARITY * damping * length or at_a_kink:
                y, value, damping, inverse = y + damping * step, ahead, min(damping / SHORTENING, 1.0), None
            else:
                damping *= SHORTENING
    return np.full(len(guess), np.nan)


def undetermined(residual: Residual, guess: Array) -> int | None:
    """Return a variable that the equations do not fix at `guess`, if their Jacobian is singular there."""
    slopes = np.nan_to_num(_jacobian(residual, guess, residual(guess), sizes_of(guess)) * sizes_of(guess))
    for axis in (1, 0, 1):  # so that no choice of units looks singular
        slopes = slopes / (np.abs(slopes).max(axis=axis, keepdims=True) + 1e-300)
    _, strengths, directions = np.linalg.svd(slopes)
    return int(np.abs(directions[-1]).argmax()) if strengths[-1] <= _SINGULAR * strengths[0] else None


def _jacobian(residual: Residual, y: Array, value: Array, unit: Array) -> Array:
    columns = []
    for move in np.diag(_DIFFERENCE * unit):
        change = _within_domain(residual, y + move) - value
        if not (np.abs(change) > 1e-11 * np.abs(value)).any():  # it is lost in the residual's rounding
            move = move / FLOOR
            change = _within_domain(residual, y + move) - value
        columns.append(change / move.sum())
    return np.transpose(columns)


def _within_domain(residual: Residual, y: Array) -> Array:
    try:
        return residual(y)
    except ModelError:  # the point is only a trial
        return np.full(len(y), np.nan)
