"""Disturbances: inputs that move with time and that nobody controls."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from robustdc._values import positive, store
from robustdc.model.variables import range_with_nominal


@dataclass(frozen=True)
class Bounded:
    """A disturbance that may follow any history inside a range.

    Parameters
    ----------
    low, high
        The range.
    nominal
        The value at which the plant rests before time zero; by default the middle.
    hold
        If given, the disturbance changes only at whole multiples of this time.
    rate
        If given, the largest change per unit of time. With `hold`, each step is at most `rate * hold`.
    """

    low: float
    high: float
    _: KW_ONLY
    nominal: float | None = None
    hold: float | None = None
    rate: float | None = None

    def __post_init__(self) -> None:
        low, high, nominal = range_with_nominal(self.low, self.high, self.nominal, "Bounded")
        store(self, low=low, high=high, nominal=nominal)
        for name in ("hold", "rate"):
            if getattr(self, name) is not None:
                store(self, **{name: positive(getattr(self, name), f"The {name} of Bounded({low:g}, {high:g})")})
