"""How well a model explains a record."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.identification.records import read_records


@dataclass(frozen=True, eq=False)
class Validation:
    """One entry for each output.

    Attributes
    ----------
    fit
        `100 (1 - |y - model| / |y - mean y|)`, in per cent.
    largest_error
        The largest magnitude of `y - model`.
    rms_gain
        The root mean square of the output over that of the inputs. A valid `gamma` is not below it.
    """

    fit: Array
    largest_error: Array
    rms_gain: Array


def validate(model: Any, inputs: Any, outputs: Any) -> Validation:
    """Compare a model's nominal response with a record of deviations that starts at rest.

    Parameters
    ----------
    model
        A `RobustFIR` or an `UncertainStateSpace`.
    inputs, outputs
        Shaped (samples, channels).
    """
    u, y = read_records(inputs, outputs)
    predicted = model.simulate(u)
    if predicted.shape != y.shape:
        raise InputError(f"The model has {predicted.shape[1]} outputs, and the record has {y.shape[1]}.")
    if not u.any():
        raise InputError("The inputs are zero throughout, so the record says nothing about the model.")
    error, spread = np.linalg.norm(y - predicted, axis=0), np.linalg.norm(y - y.mean(axis=0), axis=0)
    share = np.divide(error, spread, out=(error > 0).astype(float), where=spread > 0)
    return Validation(
        100 * (1 - share), np.abs(y - predicted).max(axis=0), np.linalg.norm(y, axis=0) / np.linalg.norm(u)
    )
