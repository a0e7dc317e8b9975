"""The linear prediction model, with the design among its measured inputs (Diangelakis 2017, Eq. 3)."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array, frozen_array, positive, store, whole
from robustdc.errors import InputError, SolverError
from robustdc.lmi.polytope import gramian

_MAX_ENTRIES = 20_000_000  # of the regressor matrix
#: A pole this near to the unit circle is on it, but for rounding.
MARGINAL = 1e-9
_FITTED_INTEGRATOR = 1e-7  # the same for a fit to simulated records


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`x+ = A x + B (u - u0) + E (w - w0)` and `y = y0 + C x + D (u - u0) + F (w - w0)`, in discrete time.

    `u` are the inputs that the controller moves. `w` are measured: disturbances, and the design as a constant one.

    Parameters
    ----------
    A, B, C, D, E, F
        Matrices, or numbers for 1 x 1. Those left out are zero. `A` may be stable, integrating or unstable.
    period
        The sampling period.
    u0, w0, y0
        The operating point; zero by default.
    fit
        For an identified model, the share of each output's variation that it explains in runs it was not fitted to.
    """

    A: Any
    B: Any
    C: Any
    _: KW_ONLY
    period: float
    D: Any = None
    E: Any = None
    F: Any = None
    u0: Any = None
    w0: Any = None
    y0: Any = None
    fit: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        store(self, period=positive(self.period, "The model's period"))
        for name in "ABCDEF":
            if name in "ABC" or getattr(self, name) is not None:
                value = frozen_array(getattr(self, name), name)
                store(self, **{name: frozen_array(value if value.ndim else [[value]], name, 2)})
        if not (self.A.size and self.B.size and self.C.size):
            raise InputError("The model needs at least one state, one input and one output.")
        x, u, y = len(self.A), self.B.shape[1], len(self.C)
        w = next((matrix.shape[1] for matrix in (self.E, self.F) if matrix is not None), 0)
        shapes = {"A": (x, x), "B": (x, u), "C": (y, x), "D": (y, u), "E": (x, w), "F": (y, w)}
        for name, shape in {**shapes, "u0": (u,), "w0": (w,), "y0": (y,)}.items():
            value = np.zeros(shape) if getattr(self, name) is None else np.atleast_1d(getattr(self, name))
            if value.shape != shape:
                raise InputError(f"{name} has the shape {value.shape}; the other matrices need {shape}.")
            store(self, **{name: frozen_array(value, name)})

    @property
    def steady_gain(self) -> Array:
        """From `[u, w]` to `y`, shaped (outputs, inputs + measured). Check its signs against the physics.

        A model that integrates has none. That of an unstable one is between steady states which need control to hold.
        """
        if _integrates(self.A):
            raise InputError("The model integrates, so it has no steady gain. Use simulate to see its outputs ramp.")
        driven = np.linalg.solve(np.eye(len(self.A)) - self.A, np.hstack([self.B, self.E]))
        return np.asarray(self.C @ driven + np.hstack([self.D, self.F]))

    def steady_state(self, u: Any, w: Any = ()) -> Array:
        """Return the state at rest under constant inputs `u` and measured values `w`.

        A model that integrates rests at any level if its flows balance, and this is the state nearest to zero.
        """
        u, w = np.atleast_1d(u), np.atleast_1d(w)
        x, push = self._nearest_rest(u, w), self.B @ (u - self.u0) + self.E @ (w - self.w0)
        terms = np.abs(self.A) @ np.abs(x) + np.abs(self.B) @ np.abs(u) + np.abs(self.E) @ np.abs(w)
        if _integrates(self.A) and np.abs(self.A @ x + push - x).max() > MARGINAL * terms.max():
            raise InputError("The model integrates, and does not rest under these inputs: its flows do not balance.")
        return x

    def _nearest_rest(self, u: Array, w: Array) -> Array:
        change, push = np.eye(len(self.A)) - self.A, self.B @ (u - self.u0) + self.E @ (w - self.w0)
        if _integrates(self.A):
            return np.asarray(scipy.linalg.pinv(change, atol=MARGINAL) @ push)
        return np.asarray(np.linalg.solve(change, push))

    def simulate(self, u: Any, w: Any = None) -> Array:
        """Return the outputs under records `u` and `w`, shaped (samples, channels), from rest at their first rows.

        A state that integrates starts at the operating point.
        """
        u = frozen_array(u, "u", 2)
        w = np.zeros((len(u), 0)) if w is None else frozen_array(w, "w", 2)
        if u.shape[1] != len(self.u0) or w.shape != (len(u), len(self.w0)):
            raise InputError(f"u and w must be equally long, with {len(self.u0)} and {len(self.w0)} columns.")
        states, du, dw = [self._nearest_rest(u[0], w[0])], u - self.u0, w - self.w0
        for push in (du @ self.B.T + dw @ self.E.T)[:-1]:
            states.append(self.A @ states[-1] + push)
        return np.asarray(self.y0 + np.array(states) @ self.C.T + du @ self.D.T + dw @ self.F.T)

    def reduced(self, order: int) -> LinearModel:
        """Return the balanced truncation to at most `order` states, in which every output counts alike.

        Integrating and unstable modes are all kept, and count towards the order.
        """
        if spectral_radius(self.A) <= 1 - MARGINAL:
            return self._truncated(order)
        T, Z, kept = scipy.linalg.schur(self.A, sort=lambda re, im: np.hypot(re, im) > 1 - MARGINAL)
        if whole(order, "order") < kept:
            raise InputError(f"The model has {kept} integrating or unstable modes, so order must be at least that.")
        if order >= len(T):
            return self
        apart = np.eye(len(T))
        apart[:kept, kept:] = scipy.linalg.solve_sylvester(T[:kept, :kept], -T[kept:, kept:], -T[:kept, kept:])
        into, back = np.linalg.solve(apart, Z.T), Z @ apart
        lasting, stable = self._projected(into[:kept], back[:, :kept]), self._projected(into[kept:], back[:, kept:])
        if order == kept:
            return lasting
        stable = stable._truncated(order - kept)
        stacked = {name: np.vstack([getattr(lasting, name), getattr(stable, name)]) for name in "BE"}
        A, C = scipy.linalg.block_diag(lasting.A, stable.A), np.hstack([lasting.C, stable.C])
        return dataclasses.replace(self, A=A, C=C, B=stacked["B"], E=stacked["E"])

    def _truncated(self, order: int) -> LinearModel:
        pushes = np.hstack([self.B, self.E])
        # Each channel is scaled by its energy, so that no unit decides which states are kept.
        seen = [_gramian(self.A.T, row[:, None]) for row in self.C]
        energy = np.array([np.einsum("ij,ik,kj->j", pushes, x, pushes) for x in seen]).clip(0)
        by_output = _inverse(energy[:, : len(self.u0)].sum(axis=1))
        reach = _root(_gramian(self.A, pushes * np.sqrt(_inverse(by_output @ energy))))
        view = _root(np.tensordot(by_output, seen, 1))
        left, hankel, right = np.linalg.svd(view.T @ reach)
        kept = min(whole(order, "order"), int((hankel > 1e-7 * hankel[0]).sum()))
        if not kept:
            raise InputError("The inputs have no effect on the outputs, so there is no model to reduce.")
        into, back = (view @ left[:, :kept] / np.sqrt(hankel[:kept])).T, reach @ right[:kept].T / np.sqrt(hankel[:kept])
        return self._projected(into, back)

    def _projected(self, into: Array, back: Array) -> LinearModel:
        return dataclasses.replace(self, A=into @ self.A @ back, B=into @ self.B, E=into @ self.E, C=self.C @ back)


def spectral_radius(A: Array) -> float:
    """Return the largest magnitude among the poles."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def _integrates(A: Array) -> bool:
    return bool(np.abs(np.linalg.eigvals(A) - 1).min() <= MARGINAL)


def _gramian(A: Array, B: Array) -> Array:
    return gramian(A - np.eye(len(A)), B @ B.T, 1.0)


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0)))


def _inverse(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


def fit_linear_model(runs: Sequence[tuple[Any, Any, Any]], *, period: float, lags: int = 2) -> LinearModel:
    """Fit one model to runs at several designs, by least squares on the scaled records with a constant term.

    The fit is of the one-step prediction, which suits simulated records; noise on the outputs biases it.

    Parameters
    ----------
    runs
        Each is `(u, w, y)`, shaped (samples, channels). Output sample k is read before input sample k acts.
        A design is a column of `w` that is constant within each run.
    period
        The sampling period.
    lags
        How many past samples each prediction uses. The model has `lags` states for each output.
    """
    whole(lags, "lags", most=50)
    records = [[frozen_array(x, f"{name} of a run", 2) for name, x in zip("uwy", run, strict=True)] for run in runs]
    widths = {tuple(x.shape[1] for x in record) for record in records}
    if len(widths) != 1 or any(len({len(x) for x in record}) != 1 for record in records):
        raise InputError(
            "runs must hold one or more (u, w, y), equally long within a run and equally wide across runs."
        )
    nu, nw, ny = widths.pop()
    tables = [np.hstack(record) for record in records]
    centre, scale = np.vstack(tables).mean(axis=0), np.ptp(np.vstack(tables), axis=0)
    for index in np.flatnonzero(scale == 0):
        name = [f"{kind}[{i}]" for kind, count in zip("uwy", (nu, nw, ny), strict=True) for i in range(count)][index]
        raise InputError(f"{name} never moves in the runs, so its effect cannot be fitted. Excite it or leave it out.")
    tables = [(table - centre) / scale for table in tables]
    whole(sum(table.size for table in tables) * lags, "Samples times channels times lags", most=_MAX_ENTRIES)
    past = np.array([np.append(table[k - lags : k][::-1], 1) for table in tables for k in range(lags, len(table))])
    if len(past) < 2 * (lags * len(scale) + 1):
        raise InputError(f"The runs give {len(past)} equations for {lags * len(scale) + 1} unknowns. Use longer runs.")
    solution = np.linalg.lstsq(past, np.vstack([table[lags:, -ny:] for table in tables]), rcond=1e-9)[0]
    blocks = solution[:-1].reshape(lags, -1, ny).transpose(0, 2, 1)
    stacked = blocks.reshape(lags * ny, -1)
    A = np.eye(lags * ny, k=ny)  # the observer form
    A[:, :ny] = stacked[:, -ny:]
    if spectral_radius(A) > 1 + _FITTED_INTEGRATOR:
        raise SolverError(
            "The fitted model is unstable. Try fewer lags, longer runs or a narrower excitation. For a plant that is "
            "unstable itself, use linearised_model or LinearModel."
        )
    # The constant term sets the outputs at rest. Where they integrate, it sets the inputs that balance instead.
    total = blocks.sum(axis=0)
    leak, shift = np.eye(ny) - total[:, -ny:], np.zeros(nu)
    if (integrating := scipy.linalg.svdvals(leak) < _FITTED_INTEGRATOR).any():
        balances = scipy.linalg.svd(leak)[0][:, integrating].T
        shift = -np.linalg.lstsq(balances @ total[:, :nu], balances @ solution[-1])[0]
    level = scipy.linalg.pinv(leak, atol=_FITTED_INTEGRATOR) @ (solution[-1] + total[:, :nu] @ shift)
    if integrating.any():  # exactly so, or the controller would take it for a very slow lag
        A[:ny, :ny] += balances.T @ balances @ leak
    return LinearModel(
        A,
        stacked[:, :nu] / scale[:nu],
        np.eye(ny, lags * ny) * scale[-ny:, None],
        E=stacked[:, nu:-ny] / scale[nu:-ny],
        period=period,
        u0=centre[:nu] + shift * scale[:nu],
        w0=centre[nu:-ny],
        y0=centre[-ny:] + level * scale[-ny:],
    )
