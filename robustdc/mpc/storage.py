"""Variability priced as the tank that would damp it (Chawankul 2005, Eqs. 25 and 26)."""

from __future__ import annotations

import math

from robustdc._values import finite, positive
from robustdc.errors import InputError


def storage_volume(swing: float, allowed: float, *, flow: float, frequency: float) -> float:
    """Return the volume of the stirred tank that damps a sinusoidal swing to the allowed one.

    The slope is infinite where the swing just reaches what is allowed. If the optimum may lie there, make the volume
    a decision and constrain `swing**2 <= allowed**2 * (1 + (frequency * volume / flow)**2)`.

    Parameters
    ----------
    swing, allowed
        Amplitudes before and after the tank.
    flow
        The product flow through it.
    frequency
        In radians per unit of time.

    Examples
    --------
    >>> storage_volume(5, 3, flow=6, frequency=2)
    4.0
    """
    ratio = finite(swing, "swing") / positive(allowed, "allowed")
    return positive(flow, "flow") / positive(frequency, "frequency") * math.sqrt(max(ratio**2 - 1, 0.0))


def capital_recovery(interest: float, years: float) -> float:
    """Return the share of an investment that is paid each year, at the rate `interest` over `years`."""
    if finite(interest, "interest") < 0:
        raise InputError(f"interest must be zero or more, not {interest!r}.")
    years = positive(years, "years")
    return interest / -math.expm1(-years * math.log1p(interest)) if interest else 1 / years
