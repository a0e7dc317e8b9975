"""Checks and regressors that the fits share."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustdc._values import Array, frozen_array
from robustdc.errors import InputError


def read_records(inputs: Any, outputs: Any) -> tuple[Array, Array]:
    """Return both records as finite arrays shaped (samples, channels)."""
    u, y = read_record(inputs, "inputs"), read_record(outputs, "outputs")
    if len(u) != len(y):
        raise InputError(f"inputs has {len(u)} samples and outputs has {len(y)}. Both are shaped (samples, channels).")
    return u, y


def read_record(record: Any, what: str) -> Array:
    """Return one record as a finite array shaped (samples, channels)."""
    array = frozen_array(record, what)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{what} must be shaped (samples, channels), not {array.shape}.")
    return array.reshape(len(array), -1)


def delayed(signal: Array, lags: int) -> Array:
    """Return columns with a flat signal delayed by 0 to `lags - 1` samples, from rest."""
    padded = np.concatenate([np.zeros(lags), signal])
    step = padded.itemsize  # `sliding_window_view` does the same, and takes several times as long on a short record
    return np.ndarray((len(signal), lags), padded.dtype, padded, lags * step if len(signal) else 0, (step, -step))
