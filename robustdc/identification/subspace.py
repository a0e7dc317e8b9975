"""The adapter to SIPPY (Armenise, Vaccari, Bacci di Capaci and Pannocchia 2018). Its prints and exits end here."""

from __future__ import annotations

import contextlib
import io
import warnings

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError, SolverError

ESTIMATORS = ("output-error", "subspace")
_BLOCK_ROWS = 15


def check_estimator(estimator: object) -> None:
    """Refuse a name that is not one of `ESTIMATORS`."""
    if estimator not in ESTIMATORS:
        raise InputError(f'estimator must be "output-error" or "subspace", not {estimator!r}.')


def subspace_poles(u: Array, y: Array, order: int) -> Array:
    """Return the poles that N4SID finds in inputs shaped (samples, channels) and one flat output.

    A pole outside the unit circle is reflected into it.
    """
    u = u[:, np.ptp(u, axis=0) > 0]
    rows = min(max(_BLOCK_ROWS, order + 2), len(y) // (3 * u.shape[1] + 5))
    if rows <= order or not u.size or not np.ptp(y):
        raise SolverError(f"Subspace identification of order {order} needs more samples, and signals that move.")
    # SIPPY fits no offset, and centring leaves a small one. A constant input takes it up, dithered because SIPPY
    # divides each channel by its spread.
    constant = 1 + 1e-5 * np.random.default_rng(0).standard_normal(len(y))
    inputs = np.column_stack([u - u.mean(axis=0), constant])
    try:
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            from sippy_unipi import system_identification  # slow to import

            model = system_identification(
                (y - y.mean())[None], inputs.T, "N4SID", SS_f=rows, SS_fixed_order=int(order), SS_D_required=True
            )
            poles = np.linalg.eigvals(model.A)
    except (SystemExit, ValueError, ArithmeticError) as error:
        raise SolverError(f"Subspace identification of order {order} failed in SIPPY: {error}") from None
    if len(poles) != order:
        raise SolverError(f"Subspace identification found {len(poles)} states, not {order}.")
    return np.asarray(poles / np.maximum(np.abs(poles), 1.0) ** 2)
