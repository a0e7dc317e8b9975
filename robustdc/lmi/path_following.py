"""A barrier method for the LMIs of stiff and lightly damped systems. What it returns is a proposal too.

A conic solver meets the inequalities to about 1e-8 of their largest entry, and a slow mode's whole decay can be less.
Here every iterate is strictly feasible, and each Newton step is found by QR in the coordinates in which the present
slack is the identity. So scale does not matter, but each step is dense, and far slower on a large problem.

Boyd and Vandenberghe, *Convex Optimization* (2004), section 11.6.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from robustdc._values import Array

#: The most variables times entries of the inequalities.
MAX_SLOPES = 10_000_000
#: The duality gap at the end, as a share of the cost. A smaller one would leave no slack for the check.
_GAP = 1e-4
#: Variables far beyond this size are held back, since the barrier alone would let some grow without end.
_RADIUS = 1e4
_STAGES, _NEWTON_STEPS, _GROWTH = 18, 40, 10.0
_LENGTHS = 0.7 ** np.arange(-6, 40)


def follow_path(cost: Array, constants: Sequence[Array], slopes: Sequence[Array]) -> Array | None:
    """Minimise `cost @ x` while each `constant + x @ slope` is negative definite; None if no such `x` is found.

    Each constant is a stack of matrices, and its slope has one such stack for each variable.
    """
    # First a multiple of the identity is taken off, and minimised until it is negative.
    shifted = [np.concatenate([x, np.broadcast_to(-np.eye(x.shape[-1]), (1, *x.shape[1:]))]) for x in slopes]
    last, excess = np.eye(len(cost) + 1)[-1], max(np.linalg.eigvalsh(x).max() for x in constants)
    for x, gap in _centres(last, constants, shifted, last * (1 + 2 * abs(excess))):
        if x[-1] < 0:
            break
        if x[-1] > 10 * gap:
            return None
    else:
        return None
    best = x[:-1]
    for best, gap in _centres(cost, constants, slopes, x[:-1]):
        if gap < _GAP * abs(cost @ best):
            break
    return best


def _centres(
    cost: Array, constants: Sequence[Array], slopes: Sequence[Array], x: Array
) -> Iterator[tuple[Array, float]]:
    """Yield points of the central path from a strictly feasible `x`, with their duality gaps, while rounding allows."""
    count = sum(stack.shape[0] * stack.shape[1] for stack in constants)
    weight = count / max(abs(float(cost @ x)), 1.0)
    for _ in range(_STAGES):
        for _ in range(_NEWTON_STEPS):
            try:
                step, decrement = _newton_step(weight * cost, constants, slopes, x)
            except np.linalg.LinAlgError:
                return
            x = x + step
            if decrement < 0.2:
                break
        yield x, count / weight
        weight *= _GROWTH


def _newton_step(cost: Array, constants: Sequence[Array], slopes: Sequence[Array], x: Array) -> tuple[Array, float]:
    """Return a step that lowers `cost @ x - log det(-F(x)) + |x / radius|^2 / 2`, and Newton's decrement."""
    whitened, columns, pull = [], [np.eye(len(x)) / _RADIUS], cost + x / _RADIUS**2
    for constant, slope in zip(constants, slopes, strict=True):
        root = np.linalg.inv(np.linalg.cholesky(-constant - np.tensordot(x, slope, 1)))
        whitened.append(root @ slope @ root.mT)
        rows, others = np.triu_indices(slope.shape[-1])
        columns.append((whitened[-1][..., rows, others] * np.where(rows == others, 1, 2**0.5)).reshape(len(x), -1))
        pull = pull + np.trace(whitened[-1], axis1=-2, axis2=-1).sum(axis=1)
    triangle = scipy.linalg.qr(np.hstack(columns).T, mode="r", check_finite=False)[0][: len(x)]
    step = -scipy.linalg.cho_solve((triangle, False), pull, check_finite=False)
    rates = np.concatenate([np.linalg.eigvalsh(np.tensordot(step, stack, 1)).ravel() for stack in whitened])
    lengths = np.append(0.0, _LENGTHS[_LENGTHS * rates.max() < 0.99])
    values = lengths * (cost @ step + (x @ step + lengths * (step @ step) / 2) / _RADIUS**2)
    length = lengths[np.argmin(values - np.log1p(-lengths[:, None] * rates).sum(axis=1))]
    return length * step, float(-pull @ step) if length else 0.0
