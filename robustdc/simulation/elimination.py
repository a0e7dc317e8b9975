"""Gaussian elimination on expressions, with the pivots chosen anew wherever the result is evaluated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca


def solve(rows: list[list[Any]], divide: Callable[[Any, Any], Any]) -> list[list[Any]]:
    """Return the rows of `inv(A) B`, given those of `[A B]` as CasADi scalars.

    This is partial pivoting, with each exchange of rows an `if_else`. Entries that are always zero cost nothing, so a
    banded matrix stays cheap.
    """
    size = len(rows)
    for k in range(size):
        below = [i for i in range(k + 1, size) if not rows[i][k].is_zero()]
        for i in below:
            larger = ca.SX(1) if rows[k][k].is_zero() else ca.fabs(rows[k][k]) < ca.fabs(rows[i][k])
            rows[k], rows[i] = _either(larger, rows[i], rows[k]), _either(larger, rows[k], rows[i])
        for i in below:
            factor = divide(rows[i][k], rows[k][k])
            rows[i] = [x - factor * rows[k][j] if j > k else ca.SX(0) for j, x in enumerate(rows[i])]
    solved = [row[size:] for row in rows]
    for k in reversed(range(size)):
        for j in (j for j in range(k + 1, size) if not rows[k][j].is_zero()):
            solved[k] = [x - rows[k][j] * known for x, known in zip(solved[k], solved[j], strict=True)]
        solved[k] = [divide(x, rows[k][k]) for x in solved[k]]
    return solved


def _either(condition: Any, first: list[Any], second: list[Any]) -> list[Any]:
    return [a if ca.is_equal(a, b) else ca.if_else(condition, a, b) for a, b in zip(first, second, strict=True)]
