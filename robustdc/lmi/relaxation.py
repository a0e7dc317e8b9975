"""Inequalities that are affine over a family, so that they need no list of corners, or allow a `P` that moves.

Over a cube, `L0 + sum delta_i L_i < 0` follows from `X_i >= L_i`, `X_i >= -L_i` and `L0 + sum X_i < 0` (Ben-Tal and
Nemirovski, "On tractable approximations of uncertain linear matrix inequalities affected by interval uncertainty",
2002). Here each `X` lies above every corner of a small group of terms, which is tighter and takes fewer variables.

A slack matrix keeps `P` apart from `A`, so that both may be affine in constant parameters (after Peaucelle and others).
It squares the effect of light damping. So for the barrier method, the form, which is then quadratic in the weights of
the vertices, is made negative for each pair of vertices instead.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SolverError
from robustdc.lmi.affine import SystemSet
from robustdc.lmi.solver import PRECISE, check_budget, is_negative, least_input_weight, minimise, symmetric

#: The terms that share one `X`. The inequalities for each term grow as `2**_GROUP / _GROUP`.
_GROUP = 3
#: From the variables to stacks of matrices, one for each member, that must be negative definite.
Forms = Callable[[Array], list[Array]]


class _Dissipation:
    """The form `dV/dt + decay V + |y|^2` at each member, with `|y|^2` by a Schur complement and `d` last."""

    def __init__(self, family: SystemSet, constant: bool, solver: str, inputs: bool, outputs: bool) -> None:
        p = family.polytope
        B, C = p.B[:, :, : None if inputs else 0], p.C[:, : None if outputs else 0]
        self.system = replace(p, B=B, C=C, D=p.D[:, : C.shape[1], : B.shape[2]])
        self.shares = family.shares if constant else np.ones((len(B), 1))
        self.constant, n = constant, p.order
        self.lyapunov_count = self.shares.shape[1] * n * (n + 1) // 2
        self.slack = constant and (solver != PRECISE or family.cube)
        self.size = n * (1 + (self.slack or p.step > 0)) + C.shape[1] + B.shape[2]
        self.count = self.lyapunov_count + self.slack * self.size * n
        check_budget(self.count, [(len(B) ** (1 + (constant and not self.slack)), self.size)])

    def lyapunov(self, x: Array) -> Array:
        """Return the coefficients of `P`."""
        return symmetric(x[: self.lyapunov_count].reshape(self.shares.shape[1], -1), self.system.order)

    def doubt(self, x: Array) -> float:
        """Bound the norm of the error in the form at a member."""
        p, multipliers = self.system, np.abs(self.lyapunov(x)).sum(axis=0)
        size = np.linalg.norm(multipliers) * (1 + math.sqrt(p.step)) + np.linalg.norm(
            x[self.lyapunov_count : self.count]
        )
        return float(2 * (1 + size) * np.linalg.norm(p.blur))

    def __call__(self, x: Array, decay: float = 0.0) -> Array:
        P, members = np.tensordot(self.shares, self.lyapunov(x), 1), slice(None)
        if self.slack or not self.constant:
            return self._at(members, P, x, decay)
        first, second = np.triu_indices(len(P))
        return (self._at(first, P[second], x, decay) + self._at(second, P[first], x, decay)) / 2

    def _at(self, members: slice | Array, P: Array, x: Array, decay: float) -> Array:
        p = self.system
        n, d = p.order, self.size - p.B.shape[2]
        y = d - p.C.shape[1]
        half, motion = np.zeros((len(P), self.size, self.size)), np.zeros((len(P), n, self.size))
        motion[:, :, :n], motion[:, :, d:] = p.A[members], p.B[members]
        half[:, y:d, :n], half[:, y:d, d:], half[:, y:d, y:d] = p.C[members], p.D[members], -np.eye(d - y) / 2
        half[:, :n, :n] = decay / 2 * P
        if self.slack:  # channels n to 2n are the state's rate, tied to the motion by the slack
            motion[:, :, n:y], half[:, :n, n:y], half[:, n:y, n:y] = -np.eye(n), P, p.step / 2 * P
            half += x[self.lyapunov_count : self.count].reshape(-1, n) @ motion
        else:
            half[:, :n] += P @ motion
            if p.step:
                half[:, n:y] = math.sqrt(p.step) * P @ motion
                half[:, n:y, n:y] = -P / 2
        return np.asarray(half + half.mT)


class _Enclosure:
    """Adds the variables `X_i` of a cube after the forms' own `count`, and leaves one more for the objective."""

    def __init__(self, family: SystemSet, forms: Forms, count: int) -> None:
        self.forms, self.terms = forms, (family.shares.shape[1] - 1) * family.cube
        groups = [min(_GROUP, self.terms - first) for first in range(0, self.terms, _GROUP)]
        corners = [np.array(list(itertools.product((-1.0, 1.0), repeat=size))) for size in groups]
        #: The corners of every group as values of the parameters, and the group of each.
        self.corners, self.group = (
            scipy.linalg.block_diag(*corners),
            np.repeat(np.arange(len(groups)), 2 ** np.array(groups, int)),
        )
        sizes = [stack.shape[1] for stack in forms(np.zeros(count))]
        self.ends = count + np.cumsum([0, *(len(groups) * math.comb(size + 1, 2) for size in sizes)])
        self.cost = np.append(np.zeros(self.ends[-1]), 1.0)
        check_budget(len(self.cost), [(len(self.group), size) for size in sizes])

    def _parts(self, x: Array) -> list[tuple[Array, Array]]:
        """Return `L0 + sum X` of each form, and each corner's excess over its `X`."""
        parts = []
        for stack, start, end in zip(self.forms(x), self.ends, self.ends[1:], strict=False):
            X = symmetric(x[start:end].reshape(self.group[-1] + 1, -1), stack.shape[1])
            corners = np.tensordot(self.corners, (stack[: self.terms] - stack[self.terms :]) / 2, 1)
            parts.append(((stack.mean(axis=0) + X.sum(axis=0))[None], corners - X[self.group]))
        return parts

    def posed(self, x: Array) -> tuple[list[Array], list[Array]]:
        """Return what stands for each form, and the side conditions."""
        if not self.terms:
            return self.forms(x), []
        mains, sides = zip(*self._parts(x), strict=True)
        return list(mains), list(sides)

    def ceilings(self, x: Array, doubt: float) -> list[Array]:
        """Return matrices above each form throughout the family, whatever `x` is: each `X` is raised as needed.

        `doubt` bounds the norm of the error in a form at each member.
        """
        if not self.terms:
            return [stack + doubt * np.eye(stack.shape[1]) for stack in self.forms(x)]
        ceilings, firsts = [], np.flatnonzero(np.diff(self.group, prepend=-1))
        for main, excess in self._parts(x):
            values = np.linalg.eigvalsh(excess)
            rounding = (doubt + 1e-13 * (np.abs(values).max() + np.abs(main).max())) * (1 + self.terms)
            shift = np.maximum.reduceat(values[:, -1], firsts).clip(0).sum() + rounding
            ceilings.append(main + shift * np.eye(main.shape[1]))
        return ceilings


def stabilising(family: SystemSet, constant: bool, solver: str) -> Array | None:
    """Return the coefficients of a checked `P` under which every member of the family decays, if one is found."""
    form = _Dissipation(family, constant, solver, inputs=False, outputs=False)
    enclosure = _Enclosure(family, lambda x: [form(x)], form.count)

    def inequalities(x: Array) -> list[Array]:  # the margin -x[-1] is maximised, so these are always feasible
        (main,), sides = enclosure.posed(x)
        mean = np.tensordot(form.shares.mean(axis=0), form.lyapunov(x), 1)
        return [main - x[-1] * np.eye(form.size), mean - np.eye(len(mean)), -mean, *sides]

    if (x := minimise(enclosure.cost, inequalities, solver)) is None:
        return None
    return form.lyapunov(x) if is_negative(enclosure.ceilings(x, form.doubt(x))[0]) and _is_positive(form, x) else None


def _is_positive(form: _Dissipation, x: Array) -> bool:
    """Check `P` at the members. Where the form is negative `P` cannot turn singular, so it is positive throughout."""
    return is_negative(-np.tensordot(form.shares, form.lyapunov(x), 1))


def _least(
    family: SystemSet, form: _Dissipation, forms: Forms, last: int, solver: str, factor: float = 1.0
) -> tuple[float, Array] | None:
    """Return the least checked weight on the `last` channels of the last form that makes all negative, and `P`.

    No form holds `form` more than `factor` times.
    """
    enclosure = _Enclosure(family, forms, form.count)
    failure = SolverError(
        f"Stability is proved, but {solver} found no gain that passed the check. Try the other solver."
    )
    for margin in (1e-13, 1e-11, 1e-9) if solver == PRECISE else (1e-7, 1e-5, 1e-3):

        def inequalities(x: Array, margin: float = margin) -> list[Array]:
            mains, sides = enclosure.posed(x)
            mains = [main + margin * np.eye(main.shape[1]) for main in mains]
            mains[-1][:, -last:, -last:] -= x[-1] * np.eye(last)
            return mains + sides

        try:
            x = minimise(enclosure.cost, inequalities, solver)
        except SolverError as error:
            failure = error
            break
        if x is None:
            return None
        *others, main = enclosure.ceilings(x, factor * form.doubt(x))
        weight = least_input_weight(main, main.shape[1] - last)
        if math.isfinite(weight) and all(map(is_negative, others)) and _is_positive(form, x):
            return weight, form.lyapunov(x)
    # Solvers often break down on an infeasible LMI. The LMI for stability is always feasible, and tells the two apart.
    if stabilising(family, form.constant, solver) is None:
        return None
    raise failure


def rms_bound(family: SystemSet, constant: bool, solver: str) -> tuple[float, Array] | None:
    """Return a checked RMS gain of the balanced family, and the coefficients of its `P`."""
    form = _Dissipation(family, constant, solver, inputs=True, outputs=True)
    found = _least(family, form, lambda x: [form(x)], family.polytope.B.shape[2], solver)
    return found and (math.sqrt(found[0]), found[1])


def ellipsoid_bound(family: SystemSet, alpha: float, solver: str) -> tuple[float, Array] | None:
    """Return a checked peak of `|C x|` over a cube, and the `P` of the ellipsoid `x'Px <= 1` that holds the state."""
    form, p = _Dissipation(family, constant=False, solver=solver, inputs=True, outputs=False), family.polytope
    on_inputs = np.diag(np.arange(form.size) >= form.size - p.B.shape[2])

    def forms(x: Array) -> list[Array]:
        P = np.broadcast_to(form.lyapunov(x), p.A.shape)
        return [form(x, alpha) / alpha - on_inputs, np.block([[-P, p.C.mT], [p.C, 0 * p.C @ p.C.mT]])]

    found = _least(family, form, forms, p.C.shape[1], solver, max(1.0, 1 / alpha))
    return found and (math.sqrt(found[0]), found[1][0])
