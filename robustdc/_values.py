"""Checks and copies made at the public boundary."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustdc.errors import InputError

Array = NDArray[Any]


def finite(value: Any, what: str) -> float:
    """Return `value` as a float, or refuse it as `what`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.{_misplaced(value)}")
    return float(value)


def _misplaced(value: Any) -> str:
    if type(value).__name__ in ("Real", "Integer", "Interval", "Weighted", "Bounded"):
        return " To let it vary, give it a name in the problem's decisions, uncertain or disturbances."
    return ""


def positive(value: Any, what: str) -> float:
    """Return `value` as a float above zero, or refuse it as `what`."""
    if finite(value, what) <= 0:
        raise InputError(f"{what} must be above zero, not {value!r}.")
    return float(value)


def whole(value: Any, what: str, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an integer from `least` to `most`, or refuse it as `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number, {least} or more, not {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{what} is {value}; the limit is {most}.")
    return int(value)


def ordered(low: Any, high: Any, what: str) -> tuple[float, float]:
    """Return two finite ends in order, or refuse them as those of `what`."""
    ends = finite(low, f"The lower end of {what}"), finite(high, f"The upper end of {what}")
    if ends[0] > ends[1]:
        raise InputError(f"The ends of {what} are reversed: {low} is above {high}. Give the lower end first.")
    return ends


def open_range(pair: Any, what: str) -> tuple[float, float]:
    """Return the ends of a `(low, high)` pair, with an infinity for each `None`."""
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise InputError(f"{what} must be a pair (low, high), with None for an open end, not {pair!r}.")
    low = -math.inf if pair[0] is None or pair[0] == -math.inf else finite(pair[0], f"The lower end of {what}")
    high = math.inf if pair[1] is None or pair[1] == math.inf else finite(pair[1], f"The upper end of {what}")
    if low > high:
        raise InputError(f"The ends of {what} are reversed: {low:g} is above {high:g}. Give the lower end first.")
    return low, high


def frozen_array(value: Any, what: str, ndim: int | None = None) -> Array:
    """Return a read-only copy of `value` in floats, refusing entries that are not finite and real."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold real numbers, not {value!r}.{_misplaced(value)}") from None
    if ndim is not None and array.ndim != ndim:
        raise InputError(f"{what} must have {ndim} dimensions; its shape is {array.shape}.")
    bad = ~np.isfinite(array)
    if bad.any():
        where = f", first at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(f"{what} has {bad.sum()} non-finite value(s){where}.")
    array.flags.writeable = False
    return array


def check_progress(progress: Any) -> None:
    """Refuse a `progress` that cannot be called."""
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of one Iteration, such as print, not {progress!r}.")


def store(instance: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass from its `__post_init__`."""
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
