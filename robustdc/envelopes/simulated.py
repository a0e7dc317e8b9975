"""The envelope that the refined critical profiles reach on the nonlinear plant (Ricardez-Sandoval 2008, 5.3.3)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import SIGNS, Envelope, Reach
from robustdc.envelopes.climb import climb, final_deviation, is_large
from robustdc.envelopes.critical import LinearWorstCase
from robustdc.envelopes.pool import Pool
from robustdc.simulation.operating import OperatingPoint

#: A critical profile that reaches less than this share of its linear deviation has lost track of the worst case.
_ASTRAY = 0.7


@dataclass(frozen=True)
class SimulatedEnvelope(Envelope):
    """Starts from each linear critical profile and climbs for at most `refinements` steps.

    Where a large plant is too far from linear for that, as when a valve saturates, a `Pool` of histories takes over.
    """

    refinements: int
    guided = True

    def guide(self, point: OperatingPoint, rows: Array) -> Array:
        return LinearWorstCase(point, rows).deviation

    def reach(self, point: OperatingPoint, rows: Array, wanted: Array, frozen: Any = None) -> Reach:
        if frozen is None:
            return self.resume(point, rows, wanted, None)
        deviation = self.guide(point, rows)
        for side, column in np.argwhere(wanted):
            # At a maximum over profiles, the profile's own change is of second order.
            if isinstance(frozen, Pool):
                deviation[side, column] = frozen.replay(point, rows, (side, column))
            else:
                deviation[side, column] = final_deviation(point, frozen[side, column], rows[column], SIGNS[side])
        return Reach(np.maximum(deviation, 0.0), frozen)

    def resume(self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Any) -> Reach:
        worst = LinearWorstCase(point, rows)
        profiles = {(int(side), int(column)): worst.profile(side, column) for side, column in np.argwhere(wanted)}
        deviation, pool = worst.deviation.copy(), earlier if isinstance(earlier, Pool) else None
        if pool is None and self.refinements and is_large(point):
            ends = (final_deviation(point, profile, rows[s[1]], SIGNS[s[0]]) for s, profile in profiles.items())
            if any(end < _ASTRAY * deviation[side] for side, end in zip(profiles, ends, strict=True)):
                pool = Pool({})
        if pool is None:
            for side, profile in profiles.items():
                profiles[side], deviation[side] = climb(point, profile, rows[side[1]], SIGNS[side[0]], self.refinements)
        else:
            pool, reached = pool.renewed(point, rows, profiles, self.refinements)
            for side, value in reached.items():
                deviation[side] = value
        return Reach(np.maximum(deviation, 0.0), pool or profiles)
