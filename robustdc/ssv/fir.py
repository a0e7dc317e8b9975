"""The worst deviation of a robust FIR model: a skewed structured singular value (Ricardez-Sandoval 2008, 5.1.3)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, frozen_array
from robustdc.errors import InputError, SolverError
from robustdc.lmi.solver import is_negative, minimise

#: The SDP's time grows with about the sixth power of the number of coefficients.
MAX_SDP_COEFFICIENTS = 60


@dataclass(frozen=True, eq=False)
class FIRWorstCase:
    """The largest output of a robust FIR model, which lies between `lower` and `upper`.

    Attributes
    ----------
    upper
        Certified for the model.
    lower
        Reached by `witness`.
    witness
        The critical profile, shaped (samples, disturbances), oldest sample first; the peak comes at the last.
    certificate
        From the SDP, the diagonal of the scaling `D`; None for the sum, which is exact.
    """

    upper: float
    lower: float
    witness: Array
    certificate: Array | None = None

    def __str__(self) -> str:
        return f"Worst deviation between {self.lower:.6g} and {self.upper:.6g}."


def fir_worst_case(
    coefficients: Any, uncertainty: Any = 0.0, amplitudes: Any = 1.0, *, solver: str = "sum"
) -> FIRWorstCase:
    """Bound `y = sum (h + beta dh) d` over `|beta| <= 1` for each coefficient and `|d| <= amplitude` for each sample.

    Parameters
    ----------
    coefficients
        `h`, shaped (lags,) or (disturbances, lags), lag zero first.
    uncertainty
        `dh`, the half-width of each coefficient's interval.
    amplitudes
        One for each disturbance.
    solver
        `"sum"` for the closed form, which is exact for this structure; `"clarabel"` or `"scs"` for the skewed-mu SDP.

    Examples
    --------
    >>> fir_worst_case([1.0, -0.5], 0.25, 2.0).upper
    4.0
    """
    h = np.atleast_2d(frozen_array(coefficients, "coefficients"))
    dh, a = frozen_array(uncertainty, "uncertainty"), frozen_array(amplitudes, "amplitudes")
    if h.ndim != 2 or dh.shape not in ((), h.shape, h.shape[1:]) or a.shape not in ((), h.shape[:1]):
        raise InputError(
            "coefficients must be shaped (disturbances, lags), uncertainty likewise, and amplitudes (disturbances,); "
            f"the shapes are {h.shape}, {dh.shape} and {a.shape}."
        )
    if (dh < 0).any() or (a < 0).any():
        raise InputError("uncertainty and amplitudes must not be negative.")
    a = a.reshape(-1, 1)
    witness = (a * np.where(h < 0, -1.0, 1.0)).T[::-1]
    reached = float((a * (np.abs(h) + dh)).sum())
    if solver == "sum" or reached == 0:
        return FIRWorstCase(reached, reached, witness)
    upper, scaling = _skewed_mu((a * h).ravel(), (a * (dh + 0 * h)).ravel(), solver)
    return FIRWorstCase(upper, reached, witness, scaling)


def _skewed_mu(h: Array, dh: Array, solver: str) -> tuple[float, Array]:
    """Minimise `k` with `M' diag(D, 1) M <= diag(D, k^2)`, for `M = [[0, 0, 1], [I, 0, 0], [h', dh', 0]]`.

    `M` is real, so with `G` the scaling `-G` is feasible too, and by convexity `G = 0` loses nothing.
    """
    n, size = len(h), math.sqrt(len(h)) * float(np.linalg.norm(np.abs(h) + dh))
    if n > MAX_SDP_COEFFICIENTS:
        raise InputError(f'The SDP takes at most {MAX_SDP_COEFFICIENTS} coefficients, not {n}. Use solver="sum".')
    M = np.zeros((2 * n + 1, 2 * n + 1))
    M[:n, -1], M[n:-1, :n], M[-1, :-1] = 1, np.eye(n), np.append(h, dh) / size

    def inequalities(x: Array) -> list[Array]:
        return [M.T @ (np.append(x[:-1], 1)[:, None] * M) - np.diag(x)]

    proposal = minimise(np.eye(2 * n + 1)[-1], inequalities, solver)
    # The least multiple of the proposed scaling that is strictly feasible, by a Schur complement.
    slack = np.maximum(np.append(proposal[:n] - proposal[n:-1], proposal[n:-1]), 1e-9 / n)
    slack *= (M[-1, :-1] ** 2 / slack).sum() * (1 + 1e-7)
    scaling = np.append(slack[:n] + slack[n:], slack[n:])
    square = scaling[:n].sum() * (1 + 1e-9)
    if not is_negative(inequalities(np.append(scaling, square))[0]):
        raise SolverError(f'The scaling from {solver} did not pass the check of its eigenvalues. Use solver="sum".')
    return size * math.sqrt(square), scaling * size**2
