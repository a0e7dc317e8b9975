"""The controller's quadratic programme, solved on line by daqp (Diangelakis 2017, Eq. 5)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import daqp
import numpy as np
import scipy

from robustdc._values import Array, frozen_array, ordered, store
from robustdc.errors import InputError, SimulationError, SolverError, suggest

_ITERATIONS = 100_000  # of one linear or quadratic programme


class InfeasibleError(SimulationError):
    """No move holds the controller's hard limits. `limits` names those in conflict, the one at fault first."""

    limits: tuple[str, ...] = ()

    def __init__(self, message: str, limits: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.limits = tuple(limits)


@dataclass(frozen=True, eq=False)
class Move:
    """The solution at one value of the parameters.

    Attributes
    ----------
    inputs
        What is applied now.
    plan
        All variables: the inputs at each step of the control horizon, then any slacks.
    active
        The rows of the limits that hold it back.
    """

    inputs: Array
    plan: Array
    active: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class LeastDistance:
    """The programme as `min |v|` with `rows @ v <= slack @ t`, where `t = [theta, 1]` and `U = free @ t + back @ v`.

    Each row has length one, or zero if the moves cannot affect it.
    """

    free: Array
    back: Array
    rows: Array
    slack: Array

    def piece(self, active: Sequence[int]) -> tuple[Array, Array]:
        """Return `v` and the multipliers as matrices on `t`, for independent active rows."""
        inverse = np.linalg.pinv(self.rows[list(active)])
        v = inverse @ self.slack[list(active)]
        return v, -inverse.T @ v


@dataclass(frozen=True, eq=False)
class ParametricQP:
    """Minimise `U' H U / 2 + U' F [theta, 1]` subject to `W U <= Z [theta, 1]`.

    Parameters
    ----------
    H, F, W, Z
        The matrices. `H` is positive definite.
    parameters
        The name of each entry of `theta`.
    inputs
        The names of the first entries of `U`, which are applied.
    limits
        The name of each row of `W`, those on outputs first.
    """

    H: Array
    F: Array
    W: Array
    Z: Array
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    limits: tuple[str, ...]

    def __post_init__(self) -> None:
        n, columns, rows = len(self.H), len(self.parameters) + 1, len(self.limits)
        for name, shape in {"H": (n, n), "F": (n, columns), "W": (rows, n), "Z": (rows, columns)}.items():
            store(self, **{name: frozen_array(getattr(self, name), name)})
            if getattr(self, name).shape != shape:
                raise InputError(f"{name} has the shape {getattr(self, name).shape}; expected {shape}.")
        least_distance(self)  # building it checks H

    @cached_property
    def _reduced(self) -> LeastDistance:
        scale = np.sqrt(np.diag(self.H).clip(1e-300))
        balanced = self.H / scale / scale[:, None]
        if np.linalg.eigvalsh(balanced)[0] < 1e-13:
            raise InputError("The MPC's cost does not fix every move. Give the moves or the inputs a larger weight.")
        back = scipy.linalg.solve_triangular(np.linalg.cholesky(balanced).T, np.eye(len(scale))) / scale[:, None]
        free, rows = -back @ (back.T @ self.F), self.W @ back
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        return LeastDistance(free, back, rows / lengths, (self.Z - self.W @ free) / lengths)

    def solve(self, theta: Any) -> Move:
        """Return the best move at `theta`: an array in the order of `parameters`, or a dict by name.

        Raises `InfeasibleError` where there is none. The solver's answer is checked against the optimality conditions.
        """
        return self._solve(read_parameters(theta, self.parameters))

    def _solve(self, theta: Array) -> Move:
        form, point = least_distance(self), np.concatenate([theta, [1.0]])
        plan, slack = form.free @ point, form.slack @ point
        active: tuple[int, ...] = ()
        if (unit := -slack.min(initial=0.0)) > 0:
            slack += 1e-14 * (np.abs(form.slack) @ np.abs(point))  # a limit that is met exactly must survive rounding
            v, active = self._nearest(np.minimum(slack / unit, 1e20))
            plan = plan + unit * (form.back @ v)
        return Move(plan[: len(self.inputs)], plan, active)

    def sensitivity(self, theta: Any) -> dict[str, Array]:
        """Return the derivative of the applied inputs by each parameter, for the limits active at `theta`."""
        return dict(zip(self.parameters, input_slopes(self, self.solve(theta).active).T, strict=True))

    def _nearest(self, slack: Array) -> tuple[Array, tuple[int, ...]]:
        rows = least_distance(self).rows
        v, flag, multipliers = nearest_point(rows, slack)
        if flag > 0:
            size, left = 1e-8 * (1 + np.abs(v).max()), slack - rows @ v
            stationary = np.abs(v + multipliers @ rows).max() <= size * (1 + multipliers.max())
            if stationary and left.min() >= -size and multipliers.min() >= -size and left @ (multipliers > 0) <= size:
                return v, tuple(np.flatnonzero(multipliers > 0).tolist())
        raise self._conflict(slack, flag)

    def _conflict(self, slack: Array, flag: int) -> Exception:
        """Relax all limits alike until they can be met; those with a multiplier are then in conflict."""
        rows = least_distance(self).rows
        relaxed = np.column_stack([rows, -np.ones(len(rows))])
        bounds = [(None, None)] * rows.shape[1] + [(0, None)]
        found = scipy.optimize.linprog(
            np.eye(len(bounds))[-1], relaxed, slack, bounds=bounds, options={"maxiter": _ITERATIONS}
        )
        if found.status or (found.fun <= 0 and flag != -1):
            return SolverError(f"daqp gave no answer that passes the check (its flag is {flag}). Rescale the weights.")
        culprits = np.flatnonzero(found.ineqlin.marginals < -1e-9) if found.fun > 0 else [np.argmin(slack)]
        names = list(dict.fromkeys(self.limits[row] for row in culprits))
        others = f" together with {' and '.join(names[1:])}" if names[1:] else ""
        return InfeasibleError(
            f"the MPC's quadratic programme is infeasible: no move holds {names[0]}{others}. "
            "Widen that limit, or make the output limits soft.",
            names,
        )


def nearest_point(rows: Array, slack: Array) -> tuple[Array, int, Array]:
    """Return the shortest `v` with `rows @ v <= slack`, daqp's flag (-1 is infeasible) and the multipliers."""
    size = rows.shape[1]
    v, _, flag, info = daqp.solve(
        np.eye(size), np.zeros(size), np.ascontiguousarray(rows), slack, primal_tol=1e-11, iter_limit=_ITERATIONS
    )
    return v, flag, info["lam"]


def in_order(values: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    """Return one entry for each parameter, refusing names that are unknown or missing."""
    for name in values.keys() - set(names):
        raise InputError(f'"{name}" is not a parameter of the controller. {suggest(name, names)}')
    if missing := [name for name in names if name not in values]:
        raise InputError(f"Nothing is given for the parameter(s) {', '.join(missing)}.")
    return [values[name] for name in names]


def read_ranges(ranges: Mapping[str, Any]) -> Array:
    """Return pairs `(low, high)` by name as an array shaped (names, 2)."""
    for name, pair in ranges.items():
        if np.shape(pair) != (2,) or pair[0] == pair[1]:
            raise InputError(f'The range of "{name}" must be a pair (low, high) with different ends, not {pair!r}.')
    return np.array([ordered(low, high, f'the range of "{name}"') for name, (low, high) in ranges.items()])


def read_parameters(theta: Any, names: Sequence[str]) -> Array:
    """Return the parameters as an array, from an array or a dict by name."""
    values = frozen_array(in_order(theta, names) if isinstance(theta, Mapping) else theta, "theta")
    if values.shape != (len(names),):
        raise InputError(f"theta has the shape {values.shape}; expected a value for each of {', '.join(names)}.")
    return values


def least_distance(programme: ParametricQP) -> LeastDistance:
    """Return the programme as the search for the nearest point of a polyhedron."""
    return programme._reduced


def input_slopes(programme: ParametricQP, active: Sequence[int]) -> Array:
    """Return the Jacobian of the applied inputs by the parameters, while these limits are active."""
    form, count = least_distance(programme), len(programme.inputs)
    gain = form.free[:count] + (form.back[:count] @ form.piece(active)[0] if active else 0.0)
    return np.asarray(gain[:, :-1])


def solve_unchecked(programme: ParametricQP, theta: Array) -> Move:
    """Return `programme.solve(theta)` for an array that is known to be finite and of the right length."""
    return programme._solve(theta)
