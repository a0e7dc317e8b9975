"""Low-order uncertain state-space models, fitted by output error or by subspace identification."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, positive, whole
from robustdc.errors import InputError, SolverError
from robustdc.identification.fir import MAX_COEFFICIENTS, RobustFIR
from robustdc.identification.records import delayed, read_record, read_records
from robustdc.identification.subspace import check_estimator, subspace_poles
from robustdc.lmi.polytope import MAX_VERTICES, Vertex

_EXACT = 1e-4  # a relative error below which a higher order is not tried
_ORDERS_TRIED, _MAX_ENTRIES = 4, 20_000_000


@dataclass(frozen=True, eq=False)
class UncertainStateSpace:
    """A polytope of discrete-time systems with one input and one output, around a nominal system.

    Attributes
    ----------
    parameters
        `[a1 ... an, c1 ... cn, d]` of `d + (c1/z + ... + cn/z^n) / (1 + a1/z + ... + an/z^n)`. The matrices of the
        companion form are affine in them.
    directions
        Each row leads from `parameters` to a vertex.
    dt
        The sample time.
    """

    parameters: Array
    directions: Array
    dt: float

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.parameters) // 2

    @property
    def nominal(self) -> Vertex:
        """The nominal system, as `(A, B, C, D, dt)`, which `control.ss(*model.nominal)` accepts."""
        return _realise(self.parameters, self.dt)

    @property
    def vertices(self) -> list[Vertex]:
        """The vertices, in the form that the functions of `robustdc.lmi` accept."""
        return [_realise(self.parameters + direction, self.dt) for direction in self.directions]

    def simulate(self, inputs: Any) -> Array:
        """Return the nominal response to `inputs`, from rest."""
        u = read_record(inputs, "inputs")
        if u.shape[1] != 1:
            raise InputError(f"The model has 1 input, and the record has {u.shape[1]}.")
        return _response(self.parameters, u[:, 0])[:, None]

    def to_fir(self, lags: int | None = None) -> RobustFIR:
        """Return the envelope of the vertices' impulse responses (Ricardez-Sandoval 2008, chapter 4).

        It covers the vertices and the nominal system. The response is not affine in the parameters, so it need not
        cover every system between them. By default `lags` reaches to where the slowest vertex has decayed to 1e-4.
        """
        members = np.vstack([self.parameters, self.parameters + self.directions])
        radius = max(_radius(member) for member in members)
        if radius >= 1:
            raise InputError("A vertex is unstable, so it has no FIR model. Use a lower order or more data.")
        settling = self.order + 1 + math.ceil(math.log(1e-4) / math.log(max(radius, 1e-4)))
        whole(settling, "The settling time in samples", most=100 * MAX_COEFFICIENTS)
        lags = min(settling, MAX_COEFFICIENTS) if lags is None else whole(lags, "lags", most=MAX_COEFFICIENTS)
        whole(len(members) * settling, "Vertices times the settling time in samples", most=_MAX_ENTRIES // 5)
        impulse = np.eye(1, lags + 5 * settling)[0]  # past this, what is left is below rounding
        responses = np.array([_response(member, impulse) for member in members])
        low, high = responses[:, :lags].min(axis=0), responses[:, :lags].max(axis=0)
        tail = np.abs(responses[:, lags:]).max(axis=0).sum()
        return RobustFIR(
            (low + high)[None, None] / 2, (high - low)[None, None] / 2, self.dt, np.full((1, 1), tail), np.zeros(1)
        )


def fit_state_space(
    inputs: Any,
    outputs: Any,
    *,
    dt: float = 1.0,
    order: int | None = None,
    sigmas: float = 2.0,
    box: bool = False,
    estimator: str = "output-error",
) -> UncertainStateSpace:
    """Fit an uncertain model with one input and one output to a record of deviations that starts at rest.

    Parameters
    ----------
    inputs, outputs
        One channel each. A constant offset in the output is fitted and left out of the model.
    dt
        The sample time.
    order
        Up to 20. By default the lowest whose error is within 25 % of the best, among those up to 4 whose vertices are
        all stable.
    sigmas
        The size of the confidence region, in standard errors.
    box
        If true, the vertices are the 2^q corners of the q parameters' own intervals, as in Ricardez-Sandoval 2008.
        By default they are 2q points on the axes of the confidence ellipsoid, placed so as to enclose it.
    estimator
        `"output-error"`, or `"subspace"` to take the poles from SIPPY's N4SID and only the rest from least squares.

    Examples
    --------
    >>> from robustdc.identification import prbs
    >>> u = prbs(127)[:, 0]
    >>> fit_state_space(u, np.convolve(u, 0.8 ** np.arange(127))[:127]).order
    1
    """
    check_estimator(estimator)
    u, y = read_records(inputs, outputs)
    if u.shape[1] != 1 or y.shape[1] != 1:
        raise InputError("fit_state_space takes one input and one output. Fit each pair on its own, or use fit_fir.")
    if not np.ptp(u):
        raise InputError("The input never moves, so its effect cannot be identified.")
    top = whole(_ORDERS_TRIED if order is None else order, "The order", least=0, most=20)
    whole(len(u) * (2 * top + 2), "Samples times parameters", most=_MAX_ENTRIES)
    if len(u) < 4 * top + 4:
        raise InputError(f"Order {top} needs at least {4 * top + 4} samples; there are {len(u)}.")
    if box:
        whole(2 ** (2 * top + 1), "The number of corners of the box", most=MAX_VERTICES)
    sizes = np.abs(u).max(), np.abs(y).max() or 1.0
    fits = []
    for n in range(top + 1) if order is None else [top]:
        try:
            parameters, root, error = _fit(u[:, 0] / sizes[0], y[:, 0] / sizes[1], n, estimator == "subspace")
        except SolverError:
            if order is not None:
                raise
            continue  # order zero needs no solver, so there is always a fit
        root = positive(sigmas, "sigmas") * root
        if box:
            directions = np.array(list(itertools.product((-1, 1), repeat=len(root)))) * np.linalg.norm(root, axis=0)
        else:
            directions = math.sqrt(len(root)) * np.vstack([root, -root])
        if order is not None or all(_radius(vertex) < 1 for vertex in parameters + directions):
            scale = np.where(np.arange(len(parameters)) < n, 1, sizes[1] / sizes[0])
            fits.append(
                (max(error, _EXACT), UncertainStateSpace(parameters * scale, directions * scale, positive(dt, "dt")))
            )
            if error <= _EXACT:
                break
    least = min(error for error, _ in fits)
    return next(model for error, model in fits if error <= 1.25 * least)


def _realise(parameters: Array, dt: float) -> Vertex:
    n = len(parameters) // 2
    A = np.eye(n, k=-1)
    A[:1] = -parameters[:n]
    return Vertex(A, np.eye(n, 1), parameters[None, n:-1], parameters[None, -1:], dt)


def _radius(parameters: Array) -> float:
    return float(np.abs(np.linalg.eigvals(_realise(parameters, 1).A)).max(initial=0.0))


def _filtered(a: Array, signal: Array) -> Array:
    from scipy.signal import lfilter  # slow to import

    return np.asarray(lfilter([1.0], np.append(1.0, a), signal))


def _response(parameters: Array, u: Array) -> Array:
    n = len(parameters) // 2
    return np.asarray(delayed(_filtered(parameters[:n], u), n + 1)[:, 1:] @ parameters[n:-1] + parameters[-1] * u)


def _stabilised(a: Array) -> Array:
    roots = np.linalg.eigvals(np.vstack([-a, np.eye(len(a) - 1, len(a))]))
    if np.abs(roots).max() <= 1:
        return np.asarray(a * (1 - 1e-9) ** np.arange(1, len(a) + 1))
    return np.atleast_1d(np.poly(roots / np.maximum(np.abs(roots), 1.0) ** 2 * (1 - 1e-9)).real)[1:]


def _fit(u: Array, y: Array, n: int, subspace: bool) -> tuple[Array, Array, float]:
    """Return the parameters, rows whose outer products sum to their covariance, and the relative error."""
    from scipy.optimize import least_squares

    a = _stabilised(np.poly(subspace_poles(u[:, None], y, n)).real[1:]) if subspace and n else np.zeros(n)
    signals = np.array([y, u, np.ones(len(u))])
    for _ in range(8 if n and not subspace else 0):  # Steiglitz-McBride iterations give the start
        filtered_y, filtered_u, offset = _filtered(a, signals)
        past_y = delayed(filtered_y, n + 1)
        regressors = np.column_stack([-past_y[:, 1:], delayed(filtered_u, n + 1), offset])
        a = _stabilised(np.linalg.lstsq(regressors, past_y[:, 0])[0][:n])

    def linear_part(a: Array) -> Array:
        return np.column_stack([delayed(_filtered(a, u), n + 1)[:, 1:], u, np.ones(len(u))])

    def residual(x: Array) -> Array:  # the last entry is the offset
        return np.asarray(np.nan_to_num(linear_part(x[:n]) @ x[n:] - y, nan=1e6).clip(-1e6, 1e6))

    def jacobian(x: Array) -> Array:
        columns = linear_part(x[:n])
        return np.column_stack([-delayed(_filtered(x[:n], columns[:, :n] @ x[n : 2 * n]), n + 1)[:, 1:], columns])

    x = np.append(a, np.linalg.lstsq(linear_part(a), y)[0])
    if not subspace:
        with np.errstate(all="ignore"):
            polished = least_squares(residual, x, jacobian, method="lm", xtol=1e-10, ftol=1e-10, max_nfev=40).x
        x = polished if _radius(polished[:-1]) < 1 else x
    deviation = float(np.linalg.norm(residual(x)) / math.sqrt(len(u) - len(x)))
    sensitivities = jacobian(x)[:, :-1]
    _, singular, axes = np.linalg.svd(sensitivities - sensitivities.mean(axis=0), full_matrices=False)
    root = deviation * axes / np.maximum(singular, 1e-12 * singular[0])[:, None]
    return x[:-1], root, deviation / (float(np.std(y)) or 1.0)
