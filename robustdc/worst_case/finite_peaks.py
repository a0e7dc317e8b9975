"""The highest peak of a signal within a run of given duration.

Such a run need not pass any steady state, and a peak may come at any time. So ascents start from test signals at
several instants, and the best is then moved in time.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from robustdc._values import Array
from robustdc.simulation.extremes import SIGNS, Side, time_statistics
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import instants_for_means
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.candidate import Candidate
from robustdc.worst_case.frank_wolfe import FinalDeviation, frank_wolfe
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.inner_levels import maximum_principle, polish
from robustdc.worst_case.phases import worst_ends
from robustdc.worst_case.splicing import spliced
from robustdc.worst_case.whole_runs import Statistics
from robustdc.worst_case.within_cycles import within_cycles

FEW_CYCLES = 4  # of a sampled loop: an ascent resolves that many itself
CLIMB = "gradient climb"
_EARLIEST = 1e-4  # of the first even instant


def _early_instants(point: OperatingPoint, last: float) -> Array:
    first = max(point.quickest / 2, _EARLIEST * last)
    if not point.loop.problem.initial or first >= last:
        return np.zeros(0)
    return np.geomspace(first, last, math.ceil(1.5 * math.log2(last / first)) + 1)


class Test(NamedTuple):
    """A history with its run's statistics; and at the search's instants, every signal and its integral so far."""

    waveform: Waveform
    statistics: Statistics
    values: Array
    integrals: Array


class PeakSearch:
    """The extremes of some signals up to the time `duration`. It adds to `found`, and raises as that does.

    If it is told that the `means` matter, its tests have the instants that those need.
    """

    def __init__(self, found: Incumbents, duration: float, *, means: bool = False) -> None:
        self._means = means
        self.found, self._point, self._duration, self._settings = found, found.point, duration, found.settings
        self.times = np.linspace(0, duration, self._settings.instants + 1)[1:]
        #: A run that does not begin at rest may peak long before the first of those.
        self._early = _early_instants(self._point, self.times[0] / 2)
        self.tests: list[Test] = []

    def test(self, waveform: Waveform, origin: str) -> None:
        """Run a history to the end, held at its last level if it is shorter."""
        whole = waveform.until(self._duration)
        run = self.found.run(
            whole.split(instants_for_means(self._point, whole.times) if self._means else self.times).split(self.times),
            origin,
        )
        areas = np.cumsum(np.diff(run.times)[:, None] * (run.start + run.end) / 2, axis=0)
        integrals = dataclasses.replace(run, end=areas).at(self.times)
        self.tests.append(Test(whole, time_statistics(run, whole.times), run.at(self.times), integrals))

    def maximise(self, side: Side, *, thorough: bool) -> None:
        """Ascend from the best tests at several instants. Take the best further, and move their peaks in time."""
        settings = self._settings
        count, kept = (settings.peak_times, settings.starts) if thorough else (2, 1)
        reached = SIGNS[side[0]] * np.array([test.values[:, self.found.rows[side[1]]] for test in self.tests])
        picked = np.unique(np.linspace(len(self.times) - 1, 0, count, endpoint=False).round().astype(int))
        if thorough:  # a plant that rings has rival peaks, closer together than those instants
            highest = np.pad(reached.max(axis=0), 1, constant_values=-np.inf)
            peaks = np.flatnonzero((highest[1:-1] > highest[:-2]) & (highest[1:-1] >= highest[2:]))
            picked = np.union1d(picked, peaks[np.argsort(-highest[peaks + 1])[:kept]])
        leaders = [self.tests[best].waveform for best in reached.argmax(axis=0)]
        starts = [leaders[index].until(self.times[index]) for index in picked]
        if thorough and self._point.loop.compiled and self._point.loop.kinks.arguments and not settings.economises:
            # A timer or a phase of the batch may open a brief chance, so each instant gets a step, and each middle.
            ends = np.arange(1, 2 * len(self.times) + 1) * self.times[0] / 2
            tried = (self.ascend(side, leaders[index // 2].until(end), 1) for index, end in enumerate(ends))
            starts += [x.waveform for x in sorted(tried, key=lambda x: -x.value)[:2]]
        if thorough and len(self._early):
            histories = [leaders[0], *(candidate.waveform for candidate in self.found.ranked(side)[:1])]
            tried = (self.ascend(side, histories[i % len(histories)].until(x), 1) for i, x in enumerate(self._early))
            starts.append(max(tried, key=lambda x: x.value).waveform)
        starts += [self.tests[index].waveform for index in np.argsort(-reached[:, -1])[1:kept]]
        starts += [candidate.waveform for candidate in self.found.ranked(side)[:kept]]
        attempt, jumps = self._attempt(side), settings.approximations * thorough
        screened = [maximum_principle(self._point, self.ascend(side, x, 2), attempt, jumps) for x in starts]
        screened.sort(key=lambda x: -x.value)
        if thorough and self._point.loop.timed:
            best = self.ascend(side, screened[0].waveform, settings.steps)
            screened.insert(0, spliced(self._point.items, best, attempt))
        for best in screened[:kept]:
            if best.value >= settings.promising * self.found.deviation[side]:
                best = self.retimed(
                    side, self.ascend(side, best.waveform, settings.steps), 1 / 8, 1 / 300 if thorough else 1 / 30
                )
                if thorough:
                    best = maximum_principle(self._point, best, attempt, jumps)
                    best = polish(self._point, best, attempt, settings.polishing)
                    self._keep(side, within_cycles(self._point, best, attempt, FEW_CYCLES))
        self.found.refine(side)
        if thorough:
            self._try_phases(side, [self.found.ranked(side)[0].waveform, leaders[-1]])

    def _try_phases(self, side: Side, histories: Sequence[Waveform]) -> None:
        """End histories just after a hold or a sample begins. A spike there is over by the time that either ends."""
        found, point, best = self.found, self._point, self.found.ranked(side)[0]
        units = {found.unit or 0.0, *point.loop.periods, *(item.hold or 0.0 for item in point.items)}
        starts: dict[float, Waveform] = {}
        for unit, waveform in itertools.product(sorted(units), histories):
            if 2 * point.quickest < unit < self._duration:
                lags = np.geomspace(point.quickest / 2, unit / 2, 2 * self._settings.fineness)
                ends = np.maximum(np.floor((waveform.duration - lags) / unit), 0) * unit + lags
                starts = dict.fromkeys(ends.tolist(), waveform) | starts
        if len({item.hold for item in point.items if item.hold}) > 1:  # their moves coincide only now and then
            lags = point.linear.lags[point.linear.lags < self._duration / 3]
            steps = point.linear.step_response(lags, found.rows[[side[1]]])
            ends = worst_ends(point.items, lags, steps, point.linear.period, until=self._duration)
            starts |= dict.fromkeys(ends.tolist(), histories[-1])
        tried = [self.ascend(side, waveform.until(end), 1) for end, waveform in starts.items()]
        for start in sorted(tried, key=lambda x: -x.value)[:1]:
            if start.value > self._settings.contender * best.deviation:
                found.refine_peak(side, self.ascend(side, start.waveform, self._settings.steps).waveform, CLIMB)
        if found.deviation[side] > (1 + self._settings.horizon_gain) * best.deviation:
            found.refine(side, ascending=True)

    def ascend(self, side: Side, start: Waveform, steps: int) -> FinalDeviation:
        """Return the ascent for one side at the end of a history."""
        self.found.tried[CLIMB] += bool(steps)
        attempt = self._attempt(side)
        return self._keep(
            side, frank_wolfe(self._point, attempt(start), attempt, steps * (not self.found.is_long(start)))
        )

    def retimed(self, side: Side, best: FinalDeviation, first: float, last: float) -> FinalDeviation:
        """Return the best of a compass search on the time of the peak, by shares of it from `first` down to `last`."""
        share, least = first, self._settings.least_gain
        for _ in range(self._settings.steps):
            if share < last or best.value <= 0:
                break
            now = best.waveform.duration
            ends = [
                end
                for end in (min(now * (1 + share), self._duration), now * (1 - share))
                if abs(end - now) > 1e-9 * now
            ]
            moved = (self.ascend(side, self._ending_at(best.waveform, end), 2) for end in ends)
            better = next((x for x in moved if x.value > (1 + least) * best.value), None)
            best, share = (better, share) if better else (best, share / 3)
        return best

    def _ending_at(self, waveform: Waveform, end: float) -> Waveform:
        """Return the history moved in time as a whole, with its beginning cut or drawn out."""
        shift = end - waveform.duration
        moved = waveform.delayed(shift, waveform.start[0]) if shift > 0 else waveform.between(-shift, waveform.duration)
        return excitations.admissible_version(self._point.items, moved).until(end)

    def adopt(self, waveform: Waveform, origin: str) -> None:
        """Test a history of any length: from the start of the run, and moved to its end."""
        self.test(waveform, origin)
        if (wait := self._duration - waveform.duration) > 0:
            waveform = waveform.delayed(wait, self._point.disturbances)
        if wait:
            self.test(self._ending_at(waveform, self._duration), origin)

    def _attempt(self, side: Side) -> partial[FinalDeviation]:
        return partial(FinalDeviation, self._point, *self.found.aim(side))

    def _keep(self, side: Side, attempt: FinalDeviation) -> FinalDeviation:
        self.found.keep(side, Candidate(attempt.value, attempt.waveform, CLIMB))
        return attempt
