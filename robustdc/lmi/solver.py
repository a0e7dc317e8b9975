"""The one place that talks to the conic solvers. What it returns is a proposal, which the caller must check."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import InputError, SolverError
from robustdc.lmi.path_following import MAX_SLOPES, follow_path

#: The name, for `minimise`, of the method that has the last word on an ill-conditioned LMI.
PRECISE = "the barrier method"
_CLARABEL = {"max_iter": 200, "max_threads": 1}
#: The settings to try in turn. The problems come balanced, and Clarabel's own scaling can spoil a lightly damped one.
_OPTIONS: dict[str, list[dict[str, Any]]] = {
    "clarabel": [_CLARABEL, _CLARABEL | {"equilibrate_enable": False}],
    "scs": [{"max_iters": 20_000, "eps_abs": 1e-7, "eps_rel": 1e-7}],
}


class _Outcome(enum.Enum):
    SOLVED = "solved"  # perhaps inaccurately, which the caller's check judges
    UNFINISHED = "unfinished"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "solver error"


_CLARABEL_OUTCOMES = {
    "Solved": _Outcome.SOLVED,
    "MaxIterations": _Outcome.UNFINISHED,
    "PrimalInfeasible": _Outcome.INFEASIBLE,
    "DualInfeasible": _Outcome.UNBOUNDED,
}

#: The solver factorises a dense block for each inequality, with a row and a column for each entry of its triangle.
MAX_VARIABLES, MAX_SOLVER_ENTRIES = 12_000, 30_000_000


def check_budget(variables: int, shapes: Sequence[tuple[int, int]]) -> None:
    """Refuse an LMI too large for memory. `shapes` holds the count and the size of each stack of inequalities."""
    advice = "Use fewer states, vertices or parameters or, if the parameters are constant, ssv.worst_case_gain."
    if variables > MAX_VARIABLES:
        raise InputError(f"The LMI would have {variables} variables; the limit is {MAX_VARIABLES}. {advice}")
    if (entries := sum(count * math.comb(size + 1, 2) ** 2 for count, size in shapes)) > MAX_SOLVER_ENTRIES:
        raise InputError(f"The LMI's solver would hold {entries} numbers; the limit is {MAX_SOLVER_ENTRIES}. {advice}")


def check_solver(solver: str) -> str:
    """Return the solver's name in lower case, or refuse it."""
    if str(solver).lower() not in _OPTIONS:
        raise InputError(f'solver must be "clarabel" or "scs", not {solver!r}.')
    return solver.lower()


def minimise(cost: Array, inequalities: Callable[[Array], Sequence[Array]], solver: str) -> Array | None:
    """Minimise `cost @ x` while every matrix of `inequalities(x)` is negative semidefinite.

    `inequalities` must be affine in `x`, and return symmetric matrices or stacks of them. It is written in NumPy, so
    the same code can check the answer. The result is None if the solver finds the inequalities infeasible.

    Raises
    ------
    SolverError
        If the solver gives neither an answer nor that verdict.
    KeyboardInterrupt
        If it was interrupted.
    """
    constants = inequalities(np.zeros(len(cost)))
    if solver == PRECISE:
        return _minimise_precisely(cost, inequalities, constants)
    name = check_solver(solver)
    check_budget(len(cost), [(math.prod(stack.shape[:-2]), stack.shape[-1]) for stack in constants])
    # Each solver takes a matrix as one triangle, and SCS the other one than Clarabel.
    triangle, solve = (np.triu_indices, _by_scs) if name == "scs" else (np.tril_indices, _by_clarabel)
    places = [(i, j, np.where(i == j, 1, math.sqrt(2))) for i, j in (triangle(stack.shape[-1]) for stack in constants)]

    def packed(stacks: Sequence[Array]) -> Array:
        pairs = zip(stacks, places, strict=True)
        return np.concatenate([x[..., i, j] * weights for x, (i, j, weights) in pairs], axis=None)

    origin, entries, rows = packed(constants), [], []
    for index in range(len(cost)):
        slope = packed(inequalities(np.eye(1, len(cost), index)[0])) - origin
        rows.append(np.flatnonzero(slope))
        entries.append(slope[rows[-1]])
    columns = np.cumsum([0, *map(len, rows)])
    slopes = scipy.sparse.csc_matrix((np.concatenate(entries), np.concatenate(rows), columns), (len(origin), len(cost)))
    if not (np.isfinite(origin).all() and np.isfinite(slopes.data).all()):
        raise SolverError("The LMI has entries that are not finite. Use other units.")
    sizes = [stack.shape[-1] for stack in constants if stack.size for _ in range(math.prod(stack.shape[:-2]))]
    outcomes, unfinished = [], None
    for options in _OPTIONS[name]:
        outcome, answer = solve(np.asarray(cost, float), slopes, -origin, sizes, options)
        outcomes.append(outcome)
        if outcome is _Outcome.SOLVED and np.isfinite(answer).all():
            return answer
        if outcome is _Outcome.UNFINISHED and np.isfinite(answer).all():
            unfinished = answer
    if unfinished is not None or _Outcome.INFEASIBLE in outcomes:
        return unfinished
    raise SolverError(f'{name} failed on the LMI, with the status "{outcomes[-1].value}". Try the other solver.')


def _minimise_precisely(
    cost: Array, inequalities: Callable[[Array], Sequence[Array]], constants: Sequence[Array]
) -> Array | None:
    if len(cost) * sum(stack.size for stack in constants) > MAX_SLOPES:
        raise SolverError("The LMI is ill-conditioned, and too large for the barrier method.")
    stacks = [stack.reshape(-1, *stack.shape[-2:]) for stack in constants]
    # A long step, by a power of two, keeps the digits of a small slope beside a large constant.
    moved = zip(*(inequalities(2.0**40 * unit) for unit in np.eye(len(cost))), strict=True)
    slopes = [(np.reshape(each, (-1, *x.shape)) - x) / 2.0**40 for each, x in zip(moved, stacks, strict=True)]
    return follow_path(cost, stacks, slopes)


def _by_clarabel(cost: Array, A: Any, b: Array, sizes: list[int], options: dict[str, Any]) -> tuple[_Outcome, Array]:
    """Minimise `cost @ x` while `b - A @ x` holds positive semidefinite matrices of these sizes."""
    import clarabel

    settings = clarabel.DefaultSettings()
    for name, value in (options | {"verbose": False}).items():
        setattr(settings, name, value)
    cones, curvature = list(map(clarabel.PSDTriangleConeT, sizes)), scipy.sparse.csc_matrix((len(cost), len(cost)))
    found = clarabel.DefaultSolver(curvature, cost, A, b, cones, settings).solve()
    return _CLARABEL_OUTCOMES.get(str(found.status).removeprefix("Almost"), _Outcome.FAILED), np.array(found.x, float)


def _by_scs(cost: Array, A: Any, b: Array, sizes: list[int], options: dict[str, Any]) -> tuple[_Outcome, Array]:
    """As `_by_clarabel`."""
    import scs

    found = scs.solve({"A": A, "b": b, "c": cost}, {"s": sizes}, verbose=False, **options)
    if (status := found["info"]["status_val"]) == scs.SIGINT:  # it takes Ctrl-C for itself
        raise KeyboardInterrupt
    outcomes = {
        **dict.fromkeys((scs.SOLVED, scs.SOLVED_INACCURATE), _Outcome.SOLVED),
        **dict.fromkeys((scs.INFEASIBLE, scs.INFEASIBLE_INACCURATE), _Outcome.INFEASIBLE),
        **dict.fromkeys((scs.UNBOUNDED, scs.UNBOUNDED_INACCURATE), _Outcome.UNBOUNDED),
    }
    return outcomes.get(status, _Outcome.FAILED), np.array(found["x"], float)


def symmetric(entries: Array, size: int) -> Array:
    """Return the symmetric matrix whose upper triangle is the first of `entries`; a stack, for rows of entries."""
    return entries[..., _places(size)]


@functools.cache
def _places(size: int) -> Array:
    places, (rows, columns) = np.zeros((size, size), int), np.triu_indices(size)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def is_negative(matrices: Array, doubt: Array | float = 0.0) -> bool:
    """Say whether every symmetric matrix in a stack is negative definite by more than rounding.

    `doubt` bounds the error in each entry.
    """
    diagonal = -np.diagonal(matrices, axis1=-2, axis2=-1)
    if not (np.isfinite(matrices).all() and (diagonal > 0).all()):
        return False
    scale = 1 / np.sqrt(diagonal)
    scale = scale[..., :, None] * scale[..., None, :]
    values = np.linalg.eigvalsh(matrices * scale)
    rounding = 64 * np.finfo(float).eps * np.abs(values[..., 0]) * matrices.shape[-1]
    return bool((values[..., -1] < -rounding - (doubt * scale).sum(axis=-1).max(axis=-1)).all())


def least_input_weight(form: Array, n: int, doubt: Array | float = 0.0) -> float:
    """Return the least `w` for which `form - w |d|^2` is negative at every vertex, or infinity: a Schur complement."""
    states, cross, inputs = form[:, :n, :n], form[:, :n, n:], form[:, n:, n:]
    if not is_negative(states):
        return math.inf
    least = float(np.linalg.eigvalsh(inputs - cross.mT @ np.linalg.solve(states, cross)).max())
    on_inputs = np.diag(np.arange(form.shape[1]) >= n)
    for margin in (1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2):
        weight = max(least, 0.0) * (1 + margin) + margin**2
        if is_negative(form - weight * on_inputs, doubt):
            return weight
    return math.inf
