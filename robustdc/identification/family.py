"""The family of linear systems that stands for one output of a logged plant."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array, frozen_array, store, whole
from robustdc.errors import InputError
from robustdc.identification.basis import Basis
from robustdc.identification.regression import Record, Regression, noise_model, pooled_weights
from robustdc.lmi.polytope import MAX_VERTICES, Vertex, check_size

MAX_ORDER = 12
MAX_DELAY = 500  # samples
_MAX_TIME_CONSTANT = 25_000  # samples
_PRIOR = 0.2  # the share of its size by which the model is expected to differ between experiments


@dataclass(frozen=True, eq=False)
class Family:
    """The convex hull of one confidence ellipsoid placed on each experiment's own fit.

    Attributes
    ----------
    basis, delays
        The poles, and each input's dead time in samples.
    nominal
        The weights that fit all experiments together, shaped (inputs, order).
    members
        Each experiment's own weights, shaped (experiments, inputs, order).
    axes
        The ellipsoid's half-axes on the doubled basis, shaped (axes, inputs, 2 * order).
    """

    basis: Basis
    delays: tuple[int, ...]
    nominal: Array
    members: Array
    axes: Array

    def __post_init__(self) -> None:
        order = whole(self.basis.order, "The order", most=MAX_ORDER)
        if not all(len(section) in (1, 2) and max(map(abs, section)) < 1 for section in self.basis.sections):
            raise InputError("Each section needs one or two reflection coefficients between -1 and 1.")
        if np.abs(self.basis.poles).max() > math.exp(-1 / _MAX_TIME_CONSTANT):
            raise InputError(f"A time constant is above the limit of {_MAX_TIME_CONSTANT} samples.")
        for delay in self.delays:
            whole(delay, "A dead time", least=0, most=MAX_DELAY)
        for name, ndim, width in (("nominal", 2, order), ("members", 3, order), ("axes", 3, 2 * order)):
            store(self, **{name: frozen_array(getattr(self, name), name, ndim)})
            if getattr(self, name).shape[-2:] != (len(self.delays), width):
                raise InputError(f"The shape of {name} must end in {(len(self.delays), width)}.")
        if not (len(self.members) and len(self.axes)):
            raise InputError("A family needs at least one member and one axis.")

    def settling(self, remainder: float) -> int:
        """Return the samples in which the slowest pole decays to `remainder`, after the longest dead time."""
        radius = max(float(np.abs(self.basis.poles).max()), 1e-3)
        return max(self.delays) + 2 * self.basis.order + math.ceil(math.log(remainder) / math.log(radius))

    def gains(self) -> tuple[Array, Array, Array]:
        """Return the steady-state gain from each input: nominal, of each member, and the ellipsoid's half-width."""
        A, b = self.basis.doubled().matrices()
        steady = np.linalg.solve(np.eye(len(A)) - A, b)
        own = steady[: self.basis.order]
        return self.nominal @ own, self.members @ own, np.linalg.norm(self.axes @ steady, axis=0)

    def pulse_intervals(self, lags: int) -> tuple[Array, Array, Array]:
        """Return the lowest and the highest pulse response, shaped (inputs, lags), and the sum of what lies beyond."""
        length = lags + self.settling(1e-12)
        pulses = self.basis.doubled().filter(np.eye(1, length))[0]
        low, high = np.zeros((2, len(self.delays), length + max(self.delays)))
        for index, delay in enumerate(self.delays):
            members = self.members[:, index] @ pulses[: self.basis.order]
            width = np.linalg.norm(np.linalg.qr(self.axes[:, index], mode="r") @ pulses, axis=0)
            low[index, delay : delay + length] = members.min(axis=0) - width
            high[index, delay : delay + length] = members.max(axis=0) + width
        return low[:, :lags], high[:, :lags], np.maximum(-low, high)[:, lags:].sum(axis=1)

    def is_determined(self) -> bool:
        """Say whether the confidence region is small beside the nominal model, in the sum over the pulse response."""
        pulses = self.basis.doubled().filter(np.eye(1, self.settling(1e-3)))[0]
        width = sum(np.linalg.norm(self.axes[:, index] @ pulses, axis=0).sum() for index in range(len(self.delays)))
        return bool(width < 0.5 * np.abs(self.nominal @ pulses[: self.basis.order]).sum())

    def system(self, dt: float) -> Vertex:
        """Return the nominal system."""
        return _realise(self.basis, self.delays, self.nominal, dt)

    def vertices(self, dt: float) -> list[Vertex]:
        """Return a polytope that encloses the family. Its matrices and its response are affine in the weights."""
        count = whole(2 * len(self.axes) * len(self.members), "The number of vertices", least=0, most=MAX_VERTICES)
        check_size(count, self.system(dt))
        steps = math.sqrt(len(self.axes)) * np.concatenate([self.axes, -self.axes])
        centres = np.concatenate([self.members, 0 * self.members], axis=2)
        return [_realise(self.basis.doubled(), self.delays, centre + step, dt) for centre in centres for step in steps]


def fit_family(records: Sequence[Record], basis: Basis, delays: tuple[int, ...], sigmas: float) -> Family:
    """Fit the weights and their uncertainty, which allows for correlated noise and for error in the poles."""
    from scipy.signal import lfilter  # slow to import

    regressions = [Regression(record, basis, delays) for record in records]
    nominal = pooled_weights(regressions).reshape(len(delays), -1)
    sizes = np.linalg.norm(nominal, axis=1)
    prior = _PRIOR * np.repeat(np.maximum(sizes, 0.1 * sizes.max()), basis.order)
    members, columns, coloured = [], [], []
    for record, regression in zip(records, regressions, strict=True):
        residual, rank = regression.own_fit()
        deviation, a = noise_model(residual)
        deviation *= math.sqrt(len(residual) / max(len(residual) - rank - basis.order, 1))
        # What an experiment does not excite above its noise stays as in the nominal model.
        forced, output = regression.reduced()
        ridge = max(deviation / a.sum(), deviation, 1e-7) * np.eye(len(prior))
        target = np.append(output - forced @ nominal.ravel(), 0 * prior)
        members.append(
            nominal + (prior * np.linalg.lstsq(np.vstack([forced * prior, ridge]), target)[0]).reshape(nominal.shape)
        )
        columns.append(Regression(record, basis.doubled(), delays, basis.order).reduced()[0])
        coloured.append(deviation * lfilter([1.0], a, columns[-1][::-1], axis=0))
    # The covariance is (X'X)^-1 X' Sigma X (X'X)^-1, with Sigma from each record's autoregression.
    _, singular, right = np.linalg.svd(np.vstack(columns), full_matrices=False)
    if len(singular) < 2 * nominal.size or singular[-1] < 1e-9 * singular[0]:
        raise InputError(f"there is too little excitation for order {basis.order}")
    root = np.linalg.qr(np.vstack(coloured) @ right.T / singular, mode="r") / singular @ right
    _, lengths, directions = np.linalg.svd(root, full_matrices=False)
    axes = (sigmas * lengths[:, None] * directions).reshape(-1, len(delays), 2 * basis.order)
    return Family(basis, delays, nominal, np.array(members), axes)


def rest_interval(record: Record, family: Family, member: Array, moves: Array, sigmas: float) -> Array:
    """Return the lowest and the highest value at which one experiment's output may rest, under constant `moves`."""
    regression = Regression(record, family.basis.doubled(), family.delays, family.basis.order)
    A, b = family.basis.doubled().matrices()
    steady = np.linalg.solve(np.eye(len(A)) - A, b)

    def rest(weights: Array) -> float:
        return float(regression.baseline(weights.ravel())[1] + moves @ weights @ steady)

    weights = np.hstack([member, 0 * member])
    centre = rest(weights)
    errors = [sigmas * regression.baseline_error(), *(rest(weights + axis) - centre for axis in family.axes)]
    return np.asarray(centre + np.linalg.norm(errors) * np.array([-1.0, 1.0]))


def _realise(basis: Basis, delays: tuple[int, ...], weights: Array, dt: float) -> Vertex:
    """Return the transposed basis, which all inputs share, behind a shift register for each dead time."""
    poles, b = basis.matrices()
    n = len(b)
    size = n + sum(max(delay - 1, 0) for delay in delays)
    A, B, C, D = np.zeros((size, size)), np.zeros((size, len(delays))), np.zeros((1, size)), np.zeros((1, len(delays)))
    A[:n, :n], C[0, :n], first = poles.T, b, n
    for index, (delay, row) in enumerate(zip(delays, weights, strict=True)):
        if delay == 0:
            B[:n, index], D[0, index] = poles.T @ row, b @ row
        elif delay == 1:
            B[:n, index] = row
        else:
            register = slice(first, first + delay - 1)
            B[first, index], A[register, register], A[:n, register.stop - 1] = 1, np.eye(delay - 1, k=-1), row
            first = register.stop
    return Vertex(A, B, C, D, dt)
