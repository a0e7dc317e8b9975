"""Compare a trace with the function that it was made from, on each side of its branches."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import ModelError
from robustdc.simulation.branches import Arm
from robustdc.simulation.functions import Plain, Traced, evaluate

#: The states, disturbances and parameters.
Point = tuple[Array, Array, Array]

_ROUNDING = 1e-9  # of the size of the terms
_NUDGE, _NUDGES = 1e-12, 8  # rounding may put a point on either side of a condition that is this near
_STEPS = 25  # of Newton's method towards one side of a branch
_BEYOND = 1e-2, 1e-4, 1e-7  # how far past a condition to aim, in the variables' sizes; the next may be close behind
_COMPARISONS = ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE


@dataclass(frozen=True, eq=False)
class Twins:
    """A trace and its function. `usual` is the size of each value at and near the first guesses."""

    traced: Traced
    plain: Plain
    usual: Array

    def along(self, z: Array, d: Array, p: Array, travel: Array) -> Twins:
        """Return the twins with the sizes that the values take along a run, and over the `travel` of `z` and `d`."""
        seen = np.quantile(np.nan_to_num(np.abs(self.traced.many(z, d, p)), posinf=0), 0.9, axis=0)
        slopes = np.nan_to_num(np.abs(self.traced.linearise(z[0], d[0], p, travel)[1]), posinf=0)
        return Twins(self.traced, self.plain, np.max([self.usual, seen, slopes @ travel], axis=0))

    def agree(self, point: Point, *, reached: bool = False) -> bool:
        """Say whether both give the same values.

        A point that is made up may lie outside the model's range, and only counts where the function has a value. At
        one that a run has `reached` and goes on from, the function must have one.
        """
        value = self.traced(*point)
        try:
            expected = self.plain(*point)
        except ModelError:
            expected = np.full(len(value), np.nan)
        known = np.isfinite(expected)
        if reached and not known.all():
            return False
        # Terms that cancel leave rounding of their own size, which the Jacobian measures. Constants that cancel have no
        # slope, so the value at the first guesses stands in for them.
        terms = np.abs(expected) + 1e-4 * self.usual

        def close(value: Array) -> bool:
            return bool(np.all(np.abs(value[known] - expected[known]) <= _ROUNDING * terms[known]))

        if close(value):
            return True
        jacobian = np.nan_to_num(self.traced.linearise(*point, np.empty(0))[1], posinf=0, neginf=0)
        terms += np.abs(jacobian) @ np.abs(np.concatenate(point[:2]))
        nudges = 1 + _NUDGE * np.random.default_rng(0).uniform(-1, 1, (_NUDGES, len(point[0])))
        return close(value) or any(close(self.traced(point[0] * nudge, *point[1:])) for nudge in nudges)


def point_on(arm: Arm, arguments: Sequence[Any], starts: Sequence[Point]) -> Point | None:
    """Return a point on one side of a branch, or None if none is found: some sides cannot be reached."""
    variables, gaps = ca.vertcat(*arguments), _gaps(arm, True)
    results = [arm, ca.vertcat(*gaps), ca.jacobian(ca.vertcat(*gaps), variables).T]
    inequalities = np.array([not gap.is_op(ca.OP_FABS) for gap in gaps])
    function = ca.Function("arm", [variables], [ca.densify(x) for x in results], {"allow_free": True})
    if function.has_free():  # from a sweep in which a controller's output was still unknown
        return None
    first, *others = (np.concatenate(start) for start in starts)
    sizes = np.abs([first, *others]).max(axis=0)
    for beyond, start in itertools.product(_BEYOND, [*others[2:4], first]):  # terms often vanish at the first guesses
        if (found := _reach(function, start, sizes, beyond * inequalities)) is not None:
            z, d, p = np.split(found, np.cumsum([len(x) for x in starts[0][:2]]))
            return z, d, p
    return None


def _gaps(condition: Any, holds: bool) -> list[Any]:
    """Return expressions that are all negative, or for an equality zero, where a condition has this outcome."""
    operands = [condition.dep(index) for index in range(condition.n_dep())]
    if condition.is_constant():
        return [ca.SX(-1 if bool(float(condition)) == holds else np.inf)]
    if condition.is_op(ca.OP_NOT):
        return _gaps(operands[0], not holds)
    both = condition.op() in (ca.OP_AND, ca.OP_IF_ELSE_ZERO)
    if_else = condition.is_op(ca.OP_ADD) and all(x.is_op(ca.OP_IF_ELSE_ZERO) for x in operands)
    if both or if_else or condition.is_op(ca.OP_OR):
        first, second = (_gaps(x, holds) for x in operands)
        if both == holds:
            return first + second
        return [ca.fmin(functools.reduce(ca.fmax, first), functools.reduce(ca.fmax, second))]
    difference = operands[0] - operands[1] if condition.op() in _COMPARISONS else condition
    if condition.op() in (ca.OP_LT, ca.OP_LE):
        return [difference if holds else -difference]
    return [ca.fabs(difference) if condition.is_op(ca.OP_EQ) == holds else -ca.fabs(difference)]


def _reach(function: Any, x: Array, sizes: Array, beyond: Array) -> Array | None:
    """Take the shortest steps that close the linearised gaps, until the side is reached."""
    for _ in range(_STEPS):
        reached, gaps, slopes = evaluate(function, x)
        if reached.item():
            return x
        lengths = np.linalg.norm(slopes := slopes * sizes, axis=1)
        if not (movable := np.isfinite(lengths + gaps[0]) & (lengths > _ROUNDING**2 * np.abs(gaps[0]))).any():
            break
        # Least distance programming, by non-negative least squares (Lawson and Hanson 1974, chapter 23).
        table = np.column_stack([-slopes, gaps[0] + beyond * lengths])[movable].T / lengths[movable]
        target = np.eye(len(table))[-1]
        residual = table @ scipy.optimize.nnls(table, target, maxiter=50 * table.shape[1])[0] - target
        if residual[-1] > -1e-14:  # the conditions contradict each other
            break
        x = x - sizes * residual[:-1] / residual[-1]
    return None
