"""The envelope that the refined critical profiles reach on the nonlinear plant (Ricardez-Sandoval 2008, 5.3.3)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import SIGNS, Envelope, Reach
from robustdc.envelopes.climb import climb, final_deviation
from robustdc.envelopes.critical import LinearWorstCase
from robustdc.simulation.operating import OperatingPoint


@dataclass(frozen=True)
class SimulatedEnvelope(Envelope):
    """Starts from each linear critical profile and climbs for at most `refinements` steps."""

    refinements: int
    guided = True

    def guide(self, point: OperatingPoint, rows: Array) -> Array:
        return LinearWorstCase(point, rows).deviation

    def reach(self, point: OperatingPoint, rows: Array, wanted: Array, frozen: Any = None) -> Reach:
        worst, profiles = LinearWorstCase(point, rows), {}
        deviation = worst.deviation.copy()
        for side, column in np.argwhere(wanted):
            row, sign = rows[column], SIGNS[side]
            if frozen is None:
                profiles[side, column], value = climb(point, worst.profile(side, column), row, sign, self.refinements)
            else:  # at a maximum over profiles, the profile's own change is of second order
                value = final_deviation(point, frozen[side, column], row, sign)
            deviation[side, column] = max(value, 0.0)
        return Reach(deviation, profiles if frozen is None else frozen)
