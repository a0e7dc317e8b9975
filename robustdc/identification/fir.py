"""Robust finite impulse response models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc import ssv
from robustdc._values import Array, frozen_array, positive, store, whole
from robustdc.errors import InputError
from robustdc.identification.records import delayed, read_record, read_records

MAX_COEFFICIENTS = 4000
_MAX_ENTRIES = 50_000_000  # of the regressor matrix, and of the covariances


@dataclass(frozen=True, eq=False)
class RobustFIR:
    """`y[k] = offset + sum_i (h[i] + beta[i] dh[i]) u[k - i]` with `|beta| <= 1`.

    Attributes
    ----------
    coefficients, uncertainty
        `h` and `dh`, shaped (outputs, inputs, lags), lag zero first.
    dt
        The sample time.
    tail
        The sum of the magnitudes of the coefficients beyond the last lag, shaped (outputs, inputs).
    offset
        Each output at zero input.
    covariance
        Of each output's coefficients, shaped (outputs, inputs * lags, inputs * lags), if they come from a fit.
    """

    coefficients: Array
    uncertainty: Array
    dt: float
    tail: Array
    offset: Array
    covariance: Array | None = None

    def __post_init__(self) -> None:
        for name, ndim in (("coefficients", 3), ("uncertainty", 3), ("tail", 2), ("offset", 1)):
            store(self, **{name: frozen_array(getattr(self, name), name, ndim)})
            if getattr(self, name).shape != self.coefficients.shape[:ndim]:
                raise InputError(f"{name} must be shaped {self.coefficients.shape[:ndim]}, to fit the coefficients.")
        positive(self.dt, "dt")
        if (self.uncertainty < 0).any() or (self.tail < 0).any():
            raise InputError("uncertainty and tail must not be negative.")
        if self.covariance is not None:
            store(self, covariance=frozen_array(self.covariance, "covariance", 3))
            if self.covariance.shape != (shape := (len(self.offset), *[self.coefficients[0].size] * 2)):
                raise InputError(f"covariance must be shaped {shape}, to fit the coefficients.")

    def simulate(self, inputs: Any) -> Array:
        """Return the nominal response to `inputs`, from rest."""
        u = read_record(inputs, "inputs")
        if u.shape[1] != self.coefficients.shape[1]:
            raise InputError(f"The model has {self.coefficients.shape[1]} inputs, and the record has {u.shape[1]}.")
        columns = [sum(np.convolve(x, h)[: len(u)] for x, h in zip(u.T, row, strict=True)) for row in self.coefficients]
        return np.column_stack(columns) + self.offset

    def worst_case(self, amplitudes: Any = 1.0, *, output: int = 0, sigmas: float | None = None) -> ssv.FIRWorstCase:
        """Bound the deviation of one output. The tail counts as one more lag.

        Parameters
        ----------
        amplitudes
            One number, or one for each input.
        output
            Its index.
        sigmas
            If given, the coefficients lie in the ellipsoid of that many standard errors of `covariance`, in place of
            their intervals. That is tighter, since their errors cannot all be at an end together.
        """
        whole(output, "output", least=0, most=len(self.coefficients) - 1)
        h, widths, covariance = np.pad(self.coefficients[output], ((0, 0), (0, 1))), self.uncertainty[output], None
        if sigmas is not None:
            if self.covariance is None:
                raise InputError("sigmas needs a covariance, which only a model from fit_fir has. Leave sigmas out.")
            blocks = positive(sigmas, "sigmas") ** 2 * self.covariance[output].reshape(2 * widths.shape)
            widths, covariance = 0 * widths, np.pad(blocks, [(0, 0), (0, 1)] * 2).reshape(h.size, h.size)
        return ssv.fir_worst_case(h, np.column_stack([widths, self.tail[output]]), amplitudes, covariance=covariance)


def fit_fir(inputs: Any, outputs: Any, lags: int, *, dt: float = 1.0, sigmas: float = 2.0) -> RobustFIR:
    """Fit a robust FIR model by least squares, with intervals from the covariance of the fit.

    The first `lags - 1` samples only fill the regressors, so the record need not start at rest. The intervals assume
    white residuals, and the tail is an estimate: it continues the decay of the last coefficients.

    Parameters
    ----------
    inputs, outputs
        Shaped (samples, channels).
    lags
        The number of coefficients for each input.
    dt
        The sample time.
    sigmas
        The half-width of each interval, in standard errors.

    Examples
    --------
    >>> from robustdc.identification import prbs
    >>> u = prbs(63)[:, 0]
    >>> fit_fir(u, np.convolve(u, [1, 0.5])[:63], 2).coefficients.round(6).tolist()
    [[[1.0, 0.5]]]
    """
    u, y = read_records(inputs, outputs)
    count = whole(whole(lags, "lags") * u.shape[1], "The number of coefficients", most=MAX_COEFFICIENTS)
    whole(count * len(u), "Samples times coefficients", most=_MAX_ENTRIES)
    whole(count**2 * y.shape[1], "Outputs times the square of the coefficients", most=_MAX_ENTRIES)
    spare = len(u) - lags - count
    if spare < 1:
        raise InputError(f"{lags} lags of {u.shape[1]} input(s) need over {lags + count} samples; there are {len(u)}.")
    centre, spread = u.mean(axis=0), np.ptp(u, axis=0)
    if not spread.all():
        raise InputError(f"Input {np.argmin(spread)} never moves, so its effect cannot be identified.")
    columns = [delayed(x, lags) for x in ((u - centre) / spread).T]
    regressors, y = np.column_stack([*columns, np.ones(len(u))])[lags - 1 :], y[lags - 1 :]
    left, singular, right = np.linalg.svd(regressors, full_matrices=False)
    if singular[-1] < 1e-7 * singular[0]:
        raise InputError(f"The inputs have too little excitation for {lags} lags, or move together. Try fewer lags.")
    solution = right.T @ (left.T @ y / singular[:, None])
    variance = ((y - regressors @ solution) ** 2).sum(axis=0) / spare
    root = (right.T / singular)[:-1] / np.repeat(spread, lags)[:, None]
    shape = y.shape[1], u.shape[1], lags
    h = solution[:-1].T.reshape(shape) / spread[:, None]
    errors = np.sqrt(np.outer(variance, (root**2).sum(axis=1))).reshape(shape)
    return RobustFIR(
        h,
        positive(sigmas, "sigmas") * errors,
        dt,
        _tail(np.maximum(np.abs(h) - 2 * errors, 0)),
        solution[-1] - h.sum(axis=2) @ centre,
        variance[:, None, None] * (root @ root.T),
    )


def _tail(magnitudes: Array) -> Array:
    """Continue the decay from the second-last quarter of the coefficients to the last as a geometric series."""
    quarter = magnitudes.shape[2] // 4
    if not quarter:
        return np.zeros(magnitudes.shape[:2])
    earlier, last = magnitudes[..., -2 * quarter : -quarter].sum(axis=2), magnitudes[..., -quarter:].sum(axis=2)
    ratio = np.minimum(last / np.maximum(earlier, np.finfo(float).tiny + 1e-3 * last), 0.95)
    return np.asarray(last * ratio / (1 - ratio))
