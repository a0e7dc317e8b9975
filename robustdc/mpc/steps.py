"""Step-response models with an uncertain gain, and dynamic matrix control on them (Chawankul 2005)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array, frozen_array, positive, store, whole
from robustdc.errors import InputError
from robustdc.mpc.algebra import weighted_inverse

#: Samples below this share of the final value say nothing about the gain: inside the dead time the ratio is 0/0.
_TELLING = 0.1
_MAX_ENTRIES = 5_000_000  # of a step response, and of the dynamic matrix
#: A response ramps if its last eighth is this steep, beside the whole of it and beside the eighth before.
_STEEP, _STRAIGHT = 0.5, 0.999
NEEDS_TO_SETTLE = (
    "A step response must settle. For an integrating or unstable plant, use MPC with linearised_model or "
    "mpc.LinearModel."
)


@dataclass(frozen=True, eq=False)
class StepModel:
    """A first-order lag with dead time from each input to each output, whose gain is uncertain.

    Parameters
    ----------
    gain, time_constant, dead_time
        Shaped (outputs, inputs), or numbers.
    uncertainty
        For each input, the largest relative error of its effect on the plant.
    """

    gain: Any
    time_constant: Any
    dead_time: Any = 0.0
    uncertainty: Any = 0.0

    def __post_init__(self) -> None:
        if np.ndim(self.gain) not in (0, 2):
            raise InputError(f"gain must be a number or shaped (outputs, inputs), not {np.shape(self.gain)}.")
        shape = np.shape(self.gain) or (1, 1)
        for name in ("gain", "time_constant", "dead_time", "uncertainty"):
            value, wanted = np.asarray(getattr(self, name)), shape[1:] if name == "uncertainty" else shape
            if value.shape not in ((), wanted):
                raise InputError(f"{name} has the shape {value.shape}; expected a number or {wanted}.")
            if value.dtype != object:  # a model that depends on the design is also built from traced symbols
                value = frozen_array(value, name)
                if name == "time_constant" and (value < 0).any():
                    raise InputError(f"time_constant must be above zero. {NEEDS_TO_SETTLE}")
                if name != "gain" and (value <= 0 if name == "time_constant" else value < 0).any():
                    raise InputError(f"{name} must be {'above zero' if name == 'time_constant' else 'zero or more'}.")
            store(self, **{name: np.broadcast_to(value, wanted)})

    def coefficients(self, period: float, count: int) -> Array:
        """Return the response to unit steps after 1 to `count` times `period`, shaped (count, outputs, inputs)."""
        positive(period, "period")
        whole(whole(count, "count") * self.gain.size, "Samples times outputs times inputs", most=_MAX_ENTRIES)
        response = np.empty((count, *self.gain.shape), dtype=object)
        for k, i, j in np.ndindex(response.shape):
            elapsed = np.maximum((k + 1) * period - self.dead_time[i, j], 0.0)
            response[k, i, j] = self.gain[i, j] * (1 - np.exp(-elapsed / self.time_constant[i, j]))
        return np.array(response.tolist())


def settling_samples(model: StepModel, period: float) -> int:
    """Return the number of periods in the longest dead time plus eight time constants."""
    return math.ceil(float((8 * model.time_constant + model.dead_time).max()) / period)


def check_horizon(model: StepModel, period: float, horizon: int) -> None:
    """Refuse a `horizon`, in periods, that ends before an input acts or an output answers: that loop is open."""
    delays = np.where(model.gain != 0, model.dead_time, np.inf)
    longest = max(delays.min(axis=0).max(), delays.min(axis=1).max())
    if np.isinf(longest):
        raise InputError("An input or an output of the step model has no gain at all, so its loop would be open.")
    if horizon * period <= longest:
        raise InputError(
            f"The prediction horizon, {horizon} x {period:g} = {horizon * period:g}, lies inside the dead time of "
            f"{longest:.6g}, so the controller would never move. Use a horizon of {int(longest // period) + 1} "
            "or more."
        )


def move_gain(
    model: StepModel, *, period: float, horizon: int, moves: int = 1, move_weight: Any = 0.0, output_weight: Any = 1.0
) -> Array:
    """Return the gain from the predicted errors to the first move (Eq. 7), shaped (inputs, horizon, outputs).

    Parameters
    ----------
    model, period
        The plant, and the sampling period.
    horizon, moves
        The prediction and control horizons, in periods.
    move_weight, output_weight
        A number, or one for each input or output. Both enter the cost squared.
    """
    whole(moves, "moves", most=whole(horizon, "horizon"))
    whole(horizon * moves * model.gain.size, "The horizon times moves, outputs and inputs", most=_MAX_ENTRIES)
    if model.gain.dtype != object and model.dead_time.dtype != object:
        check_horizon(model, positive(period, "period"), horizon)
    steps, (outputs, inputs) = model.coefficients(period, horizon), model.gain.shape
    blank = np.zeros((outputs, inputs))
    dynamic = np.block([[steps[i - j] if i >= j else blank for j in range(moves)] for i in range(horizon)])
    weights = [np.tile(np.ones(outputs) * output_weight, horizon), np.tile(np.ones(inputs) * move_weight, moves)]
    inverse = weighted_inverse(np.vstack([dynamic, np.eye(moves * inputs)]), np.concatenate(weights) ** 2, inputs)
    return inverse[:, : horizon * outputs].reshape(inputs, horizon, outputs)


def fit_steps(times: Any, up: Any, down: Any) -> StepModel:
    """Fit the mean of two step responses, and take the gain uncertainty from their spread (Eqs. 1 and 2).

    The uncertainty covers the difference between the two steps, and not the error of the first-order fit.

    Parameters
    ----------
    times
        Since the step, rising, until the plant has settled.
    up, down
        The responses to a step up and a step down, each divided by its step, shaped (times, outputs, inputs).
    """
    times, up, down = frozen_array(times, "times", 1), frozen_array(up, "up", 3), frozen_array(down, "down", 3)
    if up.shape != down.shape or len(up) != len(times):
        raise InputError(f"up {up.shape} and down {down.shape} must have one shape, with a row for each of the times.")
    if len(times) < 4 or times[0] < 0 or (np.diff(times) <= 0).any():
        raise InputError("times must hold four or more instants that rise from zero or later.")
    mean = (up + down) / 2
    if _ramps(times, mean):
        raise InputError(f"The responses do not level off by the last of the times. {NEEDS_TO_SETTLE}")
    fitted = np.array([[_first_order(times, mean[:, i, j]) for j in range(up.shape[2])] for i in range(up.shape[1])])
    telling = np.abs(mean) > np.maximum(_TELLING * np.abs(mean).max(axis=0), 1e-9 * np.abs(mean).max(axis=(0, 1)))
    spread = np.divide(np.abs(up - mean), np.abs(mean), out=np.zeros_like(mean), where=telling)
    return StepModel(fitted[..., 0], fitted[..., 1], fitted[..., 2], spread.max(axis=(0, 1)))


def _ramps(times: Array, responses: Array) -> bool:
    """Say whether one of the largest responses of an output ends on a straight line, or bends away."""
    marks = times[-1] * np.array([0.75, 0.875, 1])
    ends = np.apply_along_axis(lambda y: np.interp(marks, times, y), 0, responses)
    before, last = np.abs(np.diff(ends, axis=0))
    large = np.abs(ends[-1]) > 0.9 * np.abs(responses).max(axis=(0, 2))[:, None]
    return bool((large & (8 * last > _STEEP * np.abs(ends[-1])) & (last >= _STRAIGHT * before)).any())


def _first_order(times: Array, response: Array) -> tuple[float, float, float]:
    size = np.abs(response).max()
    if size == 0:
        return 0.0, float(times[1]), 0.0
    scale = times[np.argmax(np.abs(response) >= 0.632 * size)] or times[1]
    delay = times[np.argmax(np.abs(response) >= _TELLING * size)] / scale

    def misfit(x: Array) -> Array:
        return np.asarray(-x[0] * np.expm1(-np.maximum(times / scale - x[2], 0) / x[1]) - response / size)

    start = [response[-1] / size, max(1 - delay, 0.1), 0.7 * delay]
    x = scipy.optimize.least_squares(misfit, start, bounds=([-np.inf, 1e-6, 0], np.inf), xtol=1e-12, max_nfev=200).x
    return float(x[0] * size), float(x[1] * scale), float(x[2] * scale)
