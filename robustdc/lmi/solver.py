"""The one place that talks to CVXPY. What it returns is a proposal, which the caller must check."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError, SolverError

_OPTIONS: dict[str, dict[str, float]] = {
    "clarabel": {"max_iter": 200, "max_threads": 1},
    "scs": {"max_iters": 20_000, "eps": 1e-7},
}


class InfeasibleError(SolverError):
    """The solver found the inequalities infeasible."""


def check_solver(solver: str) -> str:
    """Return the solver's name in lower case, or refuse it."""
    if str(solver).lower() not in _OPTIONS:
        raise InputError(f'solver must be "clarabel" or "scs", not {solver!r}.')
    return solver.lower()


def minimise(cost: Array, inequalities: Callable[[Array], Sequence[Array]], solver: str) -> Array:
    """Minimise `cost @ x` while every matrix of `inequalities(x)` is negative semidefinite.

    `inequalities` must be affine in `x`, and return symmetric matrices or stacks of them. It is written in NumPy, so
    the same code can check the answer.
    """
    import cvxpy as cp

    name, x = check_solver(solver), cp.Variable(len(cost))
    probes = [inequalities(unit) for unit in np.eye(len(cost))]
    constraints = []
    for index, constant in enumerate(inequalities(np.zeros(len(cost)))):
        slopes = np.stack([(probe[index] - constant).ravel() for probe in probes], axis=1)
        constraints.append(cp.reshape(slopes @ x + constant.ravel(), constant.shape, order="C") << 0)
    problem = cp.Problem(cp.Minimize(cost @ x), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):  # an inaccurate answer is judged by the caller's check
            problem.solve(solver=name.upper(), canon_backend="SCIPY", **_OPTIONS[name])
    except cp.SolverError as error:
        raise SolverError(f"{name} failed on the LMI. Try the other solver.") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise InfeasibleError("The LMI is infeasible.")
    if x.value is None or not np.isfinite(x.value).all():
        raise SolverError(f'{name} ended with the status "{problem.status}" and no answer. Try the other solver.')
    return np.asarray(x.value)


def symmetric(entries: Array, size: int) -> Array:
    """Return the symmetric matrix whose upper triangle is the first of `entries`."""
    matrix = np.zeros((size, size))
    rows, columns = np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = entries[: len(rows)]
    return matrix


def is_negative(matrices: Array) -> bool:
    """Say whether every symmetric matrix in a stack is negative definite by more than rounding."""
    diagonal = -np.diagonal(matrices, axis1=-2, axis2=-1)
    if not (np.isfinite(matrices).all() and (diagonal > 0).all()):
        return False
    scale = 1 / np.sqrt(diagonal)
    values = np.linalg.eigvalsh(matrices * scale[..., :, None] * scale[..., None, :])
    return bool((values[..., -1] < -64 * np.finfo(float).eps * np.abs(values[..., 0]) * matrices.shape[-1]).all())
