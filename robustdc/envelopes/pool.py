"""The worst histories known for a loop that is far from linear, carried from one design to the next.

Such a loop has many local worst cases, and finding the highest afresh at every design would be slow and erratic.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from robustdc._values import Array
from robustdc.envelopes.attack import CRITICAL, Attack, Side
from robustdc.envelopes.base import SIGNS
from robustdc.envelopes.climb import climb, final_deviation
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import SCOUTING
from robustdc.simulation.waveform import Waveform

#: A pool's deviations are widened by this factor, because a longer search usually finds a little more.
ALLOWANCE = 1.02
_SIZE = 3
#: The share of the best deviation at which a fresh start, and a history that was climbed before, is worth a climb.
_FRESH, _KNOWN = 0.75, 0.92
_ALIKE = 0.997  # histories this close in their deviations have most likely climbed the same hill


@dataclass(frozen=True, eq=False)
class Pool:
    """For each side, a few histories from different local worst cases, the worst first."""

    histories: dict[Side, tuple[Waveform, ...]]

    def replay(self, point: OperatingPoint, rows: Array, side: Side) -> float:
        """Return the deviation that the first history of one side gives here, with the allowance."""
        return ALLOWANCE * final_deviation(point, self.histories[side][0], rows[side[1]], SIGNS[side[0]])

    def led_by(self, leaders: Mapping[Side, Waveform]) -> Pool:
        """Return the pool with these histories put first."""
        led = {side: (first, *self.histories.get(side, ()))[:_SIZE] for side, first in leaders.items()}
        return Pool(self.histories | led)

    def renewed(
        self, point: OperatingPoint, rows: Array, profiles: Mapping[Side, Waveform], steps: int
    ) -> tuple[Pool, dict[Side, float]]:
        """Return the pool at another design, and the deviation of each side that has one of the critical `profiles`.

        The known histories climb on. Fresh starts are the worst moments of the profiles and of a sweep of square waves.
        """
        survey = Attack(point, rows, 0, {}, SCOUTING)
        for profile in profiles.values():
            survey.look(profile, CRITICAL)
        survey.sweep()
        found = {side: self._climbed(survey, side, steps) for side in profiles}
        pool = Pool(self.histories | {side: tuple(history for history, _ in pairs) for side, pairs in found.items()})
        return pool, {side: ALLOWANCE * pairs[0][1] for side, pairs in found.items()}

    def _climbed(self, survey: Attack, side: Side, steps: int) -> list[tuple[Waveform, float]]:
        point, row, sign = survey.point, survey.rows[side[1]], SIGNS[side[0]]
        known, short = self.histories.get(side), (steps + 1) // 2
        if known:
            found = [climb(point, known[0], row, sign, steps, scouting=True)]
            best = found[0][1]
            for history in known[1:]:
                value = final_deviation(point, history, row, sign)
                close = value > _KNOWN * best
                found.append(
                    climb(point, history, row, sign, short, best, scouting=True) if close else (history, value)
                )
            fresh = [start for start in survey.starts(side, 1) if start.deviation > _FRESH * best]
            found += [climb(point, start.waveform, row, sign, short, best, scouting=True) for start in fresh]
        else:
            found = [climb(point, start.waveform, row, sign, steps, scouting=True) for start in survey.starts(side, 2)]
        found.sort(key=lambda pair: -pair[1])
        return [pair for i, pair in enumerate(found) if not i or pair[1] < _ALIKE * found[i - 1][1]][:_SIZE]
