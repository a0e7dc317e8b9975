"""Quadratic stability: one Lyapunov matrix for every vertex."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, frozen_array
from robustdc.errors import InputError
from robustdc.lmi.polytope import Polytope, Vertex, balance, gramian, read_vertices
from robustdc.lmi.solver import check_solver, is_negative, minimise, symmetric


@dataclass(frozen=True, eq=False)
class Stability:
    """The outcome of `quadratic_stability`.

    Attributes
    ----------
    certified
        Whether stability is proved for every matrix in the polytope, even one that varies in time.
    certificate
        The matrix `P` that proves it, or None.
    reason
        What was found.
    """

    certified: bool
    certificate: Array | None
    reason: str

    def __str__(self) -> str:
        return f"{'Certified' if self.certified else 'Not certified'}: {self.reason}."


def quadratic_stability(a_matrices: Any, *, dt: float = 0, solver: str = "clarabel") -> Stability:
    """Look for one `P > 0` with `A'P + PA < 0` at every vertex (`A'PA - P < 0` in discrete time).

    Parameters
    ----------
    a_matrices
        A square matrix, a list of them, or python-control systems, which bring their own time base.
    dt
        For matrices: zero for continuous time, and anything above it for discrete time.
    solver
        `"clarabel"` or `"scs"`.

    Examples
    --------
    >>> quadratic_stability([[[-1.0]], [[-2.0]]]).certified
    True
    """
    check_solver(solver)
    first = a_matrices[0] if isinstance(a_matrices, list | tuple) and a_matrices else a_matrices
    if hasattr(first, "dt"):
        systems = read_vertices(a_matrices)
        matrices, dt = np.stack([system.A for system in systems]), systems[0].dt
    else:
        matrices = frozen_array(a_matrices, "a_matrices")
    if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(f"a_matrices must be square matrices of one size; their shape is {matrices.shape}.")
    n = matrices.shape[-1]
    if not n:
        return Stability(True, np.eye(0), "the system has no states")
    ones, zero = np.ones((n, 1)), np.zeros((1, 1))
    vertices = read_vertices([Vertex(A, 0 * ones, 0 * ones.T, zero, dt) for A in matrices.reshape(-1, n, n)])
    polytope = balance(vertices)
    if not polytope.decay() > 0:
        return Stability(False, None, "a vertex is unstable")
    P = common_lyapunov(polytope, 0.0, solver)
    if P is None:
        return Stability(False, None, "no common Lyapunov matrix passed the check; the polytope may still be stable")
    return Stability(True, polytope.lyapunov_matrix(P), "one Lyapunov matrix serves every vertex")


def common_lyapunov(polytope: Polytope, rate: float, solver: str) -> Array | None:
    """Return a checked `P > 0` for which `x'Px` decays faster than `rate` at every vertex, if one is found."""
    n = polytope.order

    def decline(P: Array) -> Array:
        return np.asarray(polytope.change(P)[:, :n, :n] + rate * P)

    def holds(P: Array) -> bool:
        return is_negative(-P) and is_negative(decline(P))

    def inequalities(x: Array) -> list[Array]:  # the margin x[-1] is maximised, so these are always feasible
        P, margin = symmetric(x, n), x[-1] * np.eye(n)
        return [decline(P) + margin, margin - P, P - np.eye(n)]

    if holds(P := gramian(polytope.A.mean(axis=0).T + rate / 2 * np.eye(n), np.eye(n), polytope.step)):
        return P
    P = symmetric(minimise(-np.eye(n * (n + 1) // 2 + 1)[-1], inequalities, solver), n)
    return P if holds(P) else None
