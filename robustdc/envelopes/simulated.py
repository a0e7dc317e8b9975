"""The envelope that the refined critical profiles reach on the nonlinear plant (Ricardez-Sandoval 2008, 5.3.3)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.attack import Attack, Side
from robustdc.envelopes.base import SIGNS, Envelope, Reach
from robustdc.envelopes.climb import climb, final_deviation
from robustdc.envelopes.critical import LinearWorstCase
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import SCOUTING
from robustdc.simulation.waveform import Waveform

#: A critical profile that reaches less than this share of its linear deviation has lost track of the worst case.
_ASTRAY = 0.7
#: A fresh start is climbed if it already reaches this share of the best.
_PROMISING = 0.8


@dataclass(frozen=True)
class SimulatedEnvelope(Envelope):
    """Starts from each linear critical profile and climbs for at most `refinements` steps.

    Where the plant is too far from linear for that, as when a valve saturates, it starts from the worst moments of
    those profiles and of a sweep of square waves. During a search it also goes on from the last design's profiles.
    """

    refinements: int
    guided = True

    def guide(self, point: OperatingPoint, rows: Array) -> Array:
        return LinearWorstCase(point, rows).deviation

    def reach(self, point: OperatingPoint, rows: Array, wanted: Array, frozen: Any = None) -> Reach:
        if frozen is None:
            return self.resume(point, rows, wanted, None)
        deviation = self.guide(point, rows)
        for side in _sides(wanted):  # at a maximum over profiles, the profile's own change is of second order
            deviation[side] = max(final_deviation(point, frozen[side], rows[side[1]], SIGNS[side[0]]), 0.0)
        return Reach(deviation, frozen)

    def resume(self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Any) -> Reach:
        worst = LinearWorstCase(point, rows)
        profiles = {side: worst.profile(*side) for side in _sides(wanted)}
        found = {s: (w, final_deviation(point, w, rows[s[1]], SIGNS[s[0]])) for s, w in profiles.items()}
        if self.refinements:
            astray = any(value < _ASTRAY * worst.deviation[side] for side, (_, value) in found.items())
            survey = _survey(point, rows, profiles) if astray else None
            for side, replayed in found.items():
                found[side] = self._refine(point, rows[side[1]], side, replayed, (earlier or {}).get(side), survey)
        deviation = worst.deviation.copy()
        for side, (_, value) in found.items():
            deviation[side] = max(value, 0.0)
        return Reach(deviation, {side: waveform for side, (waveform, _) in found.items()})

    def _refine(
        self,
        point: OperatingPoint,
        row: int,
        side: Side,
        replayed: tuple[Waveform, float],
        earlier: Waveform | None,
        survey: Attack | None,
    ) -> tuple[Waveform, float]:
        best, sign = replayed, SIGNS[side[0]]

        def better(start: Waveform, steps: int) -> tuple[Waveform, float]:
            return max(best, climb(point, start, row, sign, steps, best[1], scouting=True), key=lambda pair: pair[1])

        if survey is None:
            best = better(replayed[0], self.refinements)
            if earlier is not None and final_deviation(point, earlier, row, sign) > 1.001 * best[1]:
                best = better(earlier, self.refinements)
        elif earlier is None:  # a later design inherits these steps, and must not be blamed for their gain
            for start in survey.starts(side, 2):
                best = better(start.waveform, 2 * self.refinements)
        else:
            best = better(earlier, self.refinements)
            for start in survey.starts(side, 1):
                if start.deviation > _PROMISING * best[1]:
                    best = better(start.waveform, self.refinements)
        return best


def _sides(wanted: Array) -> list[Side]:
    return [(int(side), int(column)) for side, column in np.argwhere(wanted)]


def _survey(point: OperatingPoint, rows: Array, profiles: Mapping[Side, Waveform]) -> Attack:
    survey = Attack(point, rows, 0, {}, SCOUTING)
    for profile in profiles.values():
        survey.look(profile, "linear critical profile")
    survey.sweep()
    return survey
