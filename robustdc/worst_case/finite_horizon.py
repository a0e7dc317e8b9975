"""The search for the worst histories within a run of given duration, at one design and in one scenario.

This module chooses the histories to test, and `finite_peaks.py` climbs from them to each side's peak. A cost or a
constraint that reads end values or means has a worst history of its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError, SimulationError
from robustdc.evaluation.specification import Ranges, Specification
from robustdc.model.problem import structure_of
from robustdc.simulation.extremes import HIGH, SIGNS, Side, all_sides
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import instants
from robustdc.simulation.runs import DivergenceError
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.beam_search import beam_search
from robustdc.worst_case.candidate import Candidate, Failure
from robustdc.worst_case.chains import chain
from robustdc.worst_case.crossing import cross_for_peak, cross_for_score
from robustdc.worst_case.evasion import evade, held_under_threshold, quickest_quiet_ramp, worth_evading_with
from robustdc.worst_case.finite_peaks import CLIMB, FEW_CYCLES, PeakSearch
from robustdc.worst_case.frank_wolfe import FinalDeviation, frank_wolfe, promised
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.inner_levels import maximum_principle, polish
from robustdc.worst_case.local import LocalSearch
from robustdc.worst_case.mutation import ORIGIN as MUTATED, doubt_about, mutate_whole_run
from robustdc.worst_case.probes import probed_profiles
from robustdc.worst_case.rectification import rectified_waves
from robustdc.worst_case.sawteeth import ORIGIN as SAWTOOTH, run_sawteeth, tuned_sawtooth
from robustdc.worst_case.splicing import best_changeover, spliced
from robustdc.worst_case.stages import staged_histories
from robustdc.worst_case.steep_stretches import waves_about_kinks
from robustdc.worst_case.thresholds import PASSING, hidden_signals, worth_driving
from robustdc.worst_case.whole_runs import (
    RunScore,
    Statistics,
    StatisticScore,
    ranges_with_runs,
    retimed,
    statistics_of,
)
from robustdc.worst_case.within_cycles import within_cycles

#: Local maxima for each side, which end at its peak; and for each score that reads a whole run, by its index.
Histories = Mapping[Side | int, Sequence[Waveform]]
#: How long to go on driving a threshold, in units of the time that it takes to reach it.
_LINGERING = np.array([1.15, 2.0])
_SUMS = 8  # the most patterns of signs for the terms of a score
_ON_STAIRS = 3  # steps of an ascent over thousands of holds
_TEST, _RESONANT = "test signal", "resonant square wave"


def histories_of(candidates: Mapping[Side, Candidate], runs: Mapping[int, Waveform]) -> Histories:
    """Return the worst history of each side and each score, in the form in which they are followed."""
    return dict([*((side, [x.waveform]) for side, x in candidates.items()), *((key, [x]) for key, x in runs.items())])


class FiniteHorizonSearch:
    """The search for a problem's extremes and scores. It raises `DivergenceError` as `Incumbents` does."""

    def __init__(self, point: OperatingPoint, spec: Specification, seed: int) -> None:
        self._point, self._spec, self._seed, self._rng = point, spec, seed, np.random.default_rng(seed)
        self._duration = structure_of(point.loop.problem).duration
        self.found = Incumbents(point, spec.rows, spec.margins(point.nominal), until=self._duration)
        self.peaks = PeakSearch(self.found, self._duration, means="mean" in spec.statistics)
        self._settings = self.found.settings
        #: Why the search does not vouch for a constraint, if it does not.
        self.doubt: Failure | None = None
        every = all_sides(len(spec.rows))
        self._sides = [side for side in every if np.isfinite(self.found.margins[side])]
        self._sides = self._sides or ([] if spec.run_reads else every)

    def explore(self, *, thorough: bool) -> Histories:
        """Return the worst history for each side and score, from the tests made so far and from many more."""
        settings, loop = self._settings, self._point.loop
        if any(x.rate and x.hold and self._duration > admissible.RATED_HOLDS * x.hold for x in self._point.items):
            return self._explore_ramps(thorough)
        fineness = settings.fineness if thorough else 1
        tests = list(excitations.within(self._point, self._duration, self._rng, fineness))
        for waveform in tests:
            self.peaks.test(waveform, _TEST)
        if not loop.exact:
            self._probe()
        if thorough and not loop.linear:
            self._search_beams()
            for waveform in rectified_waves(self._point, self._duration, self._spec, self._rng):
                self.peaks.test(waveform, _TEST)
            if settings.rare_kinds:
                for waveform in waves_about_kinks(self._point, self._duration):
                    self.peaks.test(waveform, _TEST)
                self._drive_thresholds(tests)
                if not settings.economises:
                    self._search_without_end()
                self._follow_resonances()
                if loop.compiled and loop.kinks.arguments and not settings.economises:
                    self._run_sawteeth()
                for side in self._sides:
                    cross_for_peak(self.peaks, *self.found.aim(side))
                for target in filter(None, self._spec.run_reads):
                    cross_for_score(self.peaks, self._score(target, self.found.deviation))
        evasive = thorough and loop.compiled and loop.kinks.arguments and settings.rare_kinds
        for side in self._sides:
            self.peaks.maximise(side, thorough=thorough)
            if evasive:
                self._evade(side)
        for target in self._spec.run_reads:
            self._maximise(target, thorough=thorough)
            if evasive and target:
                self._search_by_stages(target)
                self._evade_throughout(target)
                self._mutate(target)
        return histories_of(self.found.candidates(), self.worst_runs())

    def _explore_ramps(self, thorough: bool) -> Histories:
        """Search with ramps for the stairs that are too fine for an ascent's grid, and run what it finds as stairs."""
        items, point = self._point.items, self._point.moved_to(self._point.state, self._point.disturbances)
        point.items = admissible.without_fine_stairs(items, self._duration)

        def test(waveform: Waveform) -> None:
            channels = (waveform.until(self._duration).channel(index) for index in range(len(items)))
            each = zip(items, point.items, channels, strict=True)
            self.peaks.test(Waveform.stack([x if a is b else admissible.staircase(a, x) for a, b, x in each]), CLIMB)

        inner = FiniteHorizonSearch(point, self._spec, self._seed)
        try:
            found = inner.explore(thorough=thorough)
        except DivergenceError as error:
            test(error.waveform)
            raise SimulationError(f"under ramps in the place of small steps, {error}") from None
        self.found.tried += inner.found.tried
        for waveform in itertools.chain.from_iterable(found.values()):
            test(waveform)
        if thorough:  # the steps may ring a mode that no ramp does
            self._search_without_end()
            tests = () if self._point.loop.linear else excitations.within(self._point, self._duration, self._rng, 2)
            for waveform in tests:
                self.peaks.test(waveform, _TEST)
            for target in self._spec.run_reads:
                score = self._score(target, self.found.deviation)
                for start in (self._still, *self._starts(score)[:1]):
                    self.peaks.test(frank_wolfe(self._point, score(start), score, _ON_STAIRS).waveform, CLIMB)
        for side in self._sides:
            self.found.refine(side)
        return histories_of(self.found.candidates(), self.worst_runs())

    def follow(self, known: Histories, steps: int) -> tuple[Ranges, Histories]:
        """Return what histories from another design reach here after `steps` of ascent, and what they have become."""
        deviation, followed = np.zeros_like(self.found.margins), dict(known)
        for side in all_sides(len(self._spec.rows)):
            ascents = [self._followed(side, start, steps * (side in self._sides)) for start in known[side]]
            deviation[side], followed[side] = max(0, *(x.value for x in ascents)), [x.waveform for x in ascents]
        for target in self._spec.run_reads if steps else ():
            score = self._score(target, deviation)
            followed[target] = [frank_wolfe(self._point, score(x), score, steps).waveform for x in known[target]]
        runs = [x for target in self._spec.run_reads for x in followed[target]]
        ranges = ranges_with_runs(self._point, deviation, runs)
        if steps:
            self._spec.check_monotone(ranges)
        return ranges, followed

    def worst_runs(self) -> dict[int, Waveform]:
        """Return the worst tested history for each score that reads a whole run."""
        return {target: self._worst_run(target) for target in self._spec.run_reads}

    def _worst_run(self, target: int) -> Waveform:
        return self._ranked(self._score(target, self.found.deviation))[0]

    def _ranked(self, score: RunScore) -> list[Waveform]:
        return [test.waveform for test in sorted(self.peaks.tests, key=lambda test: -score.of(test.statistics))]

    def _starts(self, score: RunScore) -> list[Waveform]:
        """Return the tested histories that are short enough for an ascent, the best first."""
        return [waveform for waveform in self._ranked(score) if not self.found.is_long(waveform)]

    def _followed(self, side: Side, start: Waveform, steps: int) -> FinalDeviation:
        if not steps:
            return FinalDeviation(self._point, *self.found.aim(side), start, taped=False)
        alone = PeakSearch(Incumbents(self._point, self.found.rows, self.found.margins), self._duration)
        alone.found.run(start.until(self._duration), _TEST)  # the peak may have moved to anywhere
        best = max(
            (alone.ascend(side, x, 0) for x in (start, alone.found.ranked(side)[0].waveform)), key=lambda x: x.value
        )
        best = alone.retimed(side, alone.ascend(side, best.waveform, steps), 1 / 40, 1 / 40)
        return alone.ascend(side, best.waveform, 0)

    def _maximise(self, target: int, *, thorough: bool) -> None:
        score, settings = self._score(target, self.found.deviation), self._settings
        starts = self._starts(score)[: 2 * settings.starts + 1 if thorough else 1]
        if thorough and target:
            starts += (extremes := self._extremes_of_its_parts(score))
            cheap = self._point.loop.compiled and not settings.economises
            if cheap and not any(score(waveform).gradient()[1].any() for waveform in extremes):
                starts.append(best_changeover(score, extremes, self._rng))
        self.found.tried[CLIMB] += len(starts)
        ascents = (frank_wolfe(self._point, score(x), score, 2) for x in starts)
        screened = [maximum_principle(self._point, x, score, settings.approximations * thorough) for x in ascents]
        screened.sort(key=lambda x: -x.value)
        several = len(self._spec.run_reads[target]) > 1  # the least of them makes a ridge
        ascents = (frank_wolfe(self._point, x, score, settings.steps, ridged=several) for x in screened[:2])
        best = max(ascents, key=lambda x: x.value)
        if thorough and self._point.loop.nonsmooth and self._point.loop.compiled and not settings.economises:
            best = max((best, *(retimed(x) for x in (best, *screened[: settings.starts]))), key=lambda x: x.value)
        if thorough and self._point.loop.timed:
            best = frank_wolfe(self._point, spliced(self._point.items, best, score), score, settings.steps)
        if thorough:
            best = within_cycles(self._point, polish(self._point, best, score, settings.polishing), score, FEW_CYCLES)
        self.peaks.test(best.waveform, CLIMB)

    def _extremes_of_its_parts(self, score: RunScore) -> list[Waveform]:
        """Return the extremes of each mean and end value that a score reads, and of their signed sums.

        One term can hide another's slope, and a score may be flat until all are large.
        """
        reads, histories = self._spec.run_reads[score.target], []
        reads = reads[:: math.ceil(len(reads) / self._settings.thresholds)]
        spans = np.array(
            [np.ptp([test.statistics[name][row] for test in self.peaks.tests]) or 1.0 for name, row in reads]
        )
        together = self._rng.permutation(list(itertools.product(SIGNS, repeat=len(reads))))[:_SUMS]
        for signs in np.unique(np.vstack([np.eye(len(reads)), -np.eye(len(reads)), together]), axis=0):
            terms = dict(zip(reads, (signs / spans).tolist(), strict=True))
            part = StatisticScore(score.point, score.spec, score.target, score.ranges, score.usual, terms)
            start = part(self._starts(part)[0])
            histories.append(frank_wolfe(self._point, start, part, self._settings.steps // 5).waveform)
        return histories

    def _score(self, target: int, deviation: Array) -> RunScore:
        return RunScore(self._point, self._spec, target, Ranges.about(self._point, deviation), self._usual)

    @property
    def _still(self) -> Waveform:
        return Waveform.steps(np.array([0, self._duration]), self._point.disturbances[None])

    @cached_property
    def _usual(self) -> Statistics:
        return statistics_of(self._point, self._still)

    def _search_beams(self) -> None:
        point, settings, origin = self._point, self._settings, "beam through the reachable states"
        low, high = np.array([(item.low, item.high) for item in point.items]).T
        cheap = point.loop.exact and point.loop.compiled
        for _ in range(settings.finite_beams if cheap else 1):
            size = settings.beam_width, settings.scout_depth if cheap else settings.scout_depth // 5
            try:
                tops = beam_search(point, self.found.rows, [], *size, self._rng, wide=True, until=self._duration)
            except DivergenceError as error:  # it counts only if it happens in time
                self.peaks.adopt(error.waveform, origin)
                continue
            for dwells in (tops[side].sequence.dwells for side in self._sides or tops if side in tops):
                levels = low + (high - low) * np.transpose([rows[::-1, 1] for rows in dwells])
                self.peaks.test(excitations.history(point.items, dwells[0][::-1, 0], levels), origin)

    def _drive_thresholds(self, tests: Sequence[Waveform]) -> None:
        """Maximise the arguments of the kinks that the tests leave unreached, as `thresholds.py` does without end."""
        if not (signals := hidden_signals(self.found)):
            return
        hidden, driven = PeakSearch(signals[0], self._duration), dict[int, Waveform]()
        try:
            for waveform in tests:
                hidden.test(waveform, _TEST)
            for row in worth_driving(*signals):
                hidden.maximise((HIGH, row), thorough=False)
                self.peaks.test(passing := hidden.found.ranked((HIGH, row))[0].waveform, PASSING)
                if hidden.found.deviation[HIGH, row] > 1:
                    self._repeat(passing)
                    self._leave_early(hidden.found, row, passing)
                driven |= {} if signals[1][row] else {row: passing}
            chain(hidden.found, driven, partial(self.peaks.test, origin=PASSING))
        except DivergenceError as error:  # it counts only if the plant fails, and not just an argument's own expression
            self.peaks.test(error.waveform, PASSING)

    def _follow_resonances(self) -> None:
        """Test waves that track each mode throughout the run. For an end value, the run ends at their peaks too."""
        waves = [x.until(self._duration) for x in excitations.resonances(self._point, self._rng, self._duration)]
        for waveform in waves:
            self.peaks.test(waveform, _RESONANT)
        for candidate in self._peaks_of_what_is_read(waves).candidates().values() if self._spec.run_reads else ():
            self.peaks.adopt(candidate.waveform, _RESONANT)

    def _run_sawteeth(self) -> None:
        """Run them where something acts in a band, and for a score with no gradient, such as a share of time."""
        windows = self._point.loop.kinks.windows
        if self._sides and windows:
            run_sawteeth(self.found, self._rng)
        for target in self._spec.run_reads:
            score = self._score(target, self.found.deviation)
            wanted = windows or not score(self._still).gradient()[1].any()
            if wanted and (tooth := tuned_sawtooth(self.found, score.value, self._rng)):
                self.peaks.test(tooth, SAWTOOTH)

    def _peaks_of_what_is_read(self, histories: Iterable[Waveform]) -> Incumbents:
        """Return what these histories do to the peaks of the signals whose ends or means a score reads."""
        rows = self._spec.rows_read("end", "mean")
        peaks = Incumbents(self._point, rows, np.zeros((2, len(rows))), until=self._duration)
        for waveform in histories:
            peaks.run(waveform, _TEST)
        return peaks

    def _evade(self, side: Side) -> None:
        """Evade the thresholds, if the worst history passes one or keeps away from the ends of the ranges."""
        found = self.found
        worst = found.ranked(side)[0].waveform.until(self._duration)
        if found.is_open(side) and (bold := worth_evading_with(found, worst)):
            evade(found, side, bold)

    def _evade_throughout(self, target: int) -> None:
        """Do so for a score that reads a whole run, by way of the peaks of the signals whose ends or means it reads."""
        if bold := worth_evading_with(self.found, worst := self._worst_run(target)):
            peaks = self._peaks_of_what_is_read([worst])
            for side in all_sides(len(peaks.rows))[: self._settings.thresholds]:
                evade(peaks, side, bold)
                self.peaks.test(peaks.ranked(side)[0].waveform, peaks.ranked(side)[0].origin)

    def _search_by_stages(self, target: int) -> None:
        """Near a constraint's limit, look for the rival maxima that a clip makes."""
        score = self._score(target, self.found.deviation)
        reached, margin = score.value(self._worst_run(target)), -score.of(self._usual)
        cheap = self._point.loop.exact and not self._settings.economises
        if cheap and self._point.loop.nonsmooth and self._settings.tight * margin < reached < margin:
            for waveform in staged_histories(score, self._duration, self._rng):
                best = frank_wolfe(self._point, retimed(score(waveform)), score, self._settings.steps)
                self.peaks.test(best.waveform, "dynamic programming")

    def _mutate(self, target: int) -> None:
        """Make random changes to a constraint's worst run, if it is near its limit or its gradient promises that."""
        settings, score = self._settings, self._score(target, self.found.deviation)
        best, margin = score(self._worst_run(target)), -score.of(self._usual)
        if settings.economises or self.found.is_long(best.waveform) or not 0 < best.value < margin:
            return
        rivals = self._point.loop.nonsmooth and best.value > settings.contender * margin  # no gradient shows those
        if rivals or promised(self._point, best) > max(settings.stalled * margin, settings.tight * margin - best.value):
            top = retimed(score(mutate_whole_run(self.found, best.waveform, score.value, margin, self._rng))).waveform
            self.peaks.test(top, MUTATED)
            gain = (reached := score.value(top)) - best.value
            if gain > settings.doubtful * margin and reached < margin < reached + gain:
                self.doubt = doubt_about(self._spec.limits[target - 1], top)

    def _leave_early(self, hidden: Incumbents, row: int, passing: Waveform) -> None:
        """Test a history only until it has passed its threshold, and then steps and ramps to each corner.

        What it set off may last, and have a rate alarm of its own. Test it until just before, too, and then held there.
        """
        items, run = self._point.items, hidden.run(passing.split(instants(self._point, passing.times)), _TEST)
        past = run.times[1:][run.end[:, row] - hidden.point.nominal[row] > 1]
        if len(past) and (held := held_under_threshold(hidden, row, passing.until(past[0]))):
            self.peaks.test(held, PASSING)
        for end in past[:1] * _LINGERING if len(past) else ():
            for corner in excitations.corners(items, self._rng) if end < self._duration else ():
                left = excitations.followed_by(items, passing.until(end), np.array([self._duration]), corner[None])
                self.peaks.test(left, PASSING)
                if end <= past[0] * _LINGERING[0] and (ramp := quickest_quiet_ramp(hidden, passing.until(end), corner)):
                    self.peaks.test(ramp, PASSING)

    def _repeat(self, passing: Waveform) -> None:
        """Test the last part of a history, repeated throughout the run: a total grows with each passage."""
        end, items = passing.duration, self._point.items
        lengths = end - passing.times[:-1][::-1]  # each begins at a switch
        for length in lengths[lengths > self._duration / 200][: self._settings.instants]:
            repeats = passing.between(end - length, end).repeated(math.ceil(self._duration / length))
            self.peaks.test(excitations.admissible_version(items, repeats), PASSING)

    @cached_property
    def _rest(self) -> OperatingPoint | None:
        """The stable steady state, if there is one."""
        point = self._point
        try:
            return OperatingPoint(point.loop, point.parameters, point.state, point.disturbances)
        except OperatingError:
            return None

    def _probe(self) -> None:
        """Test the histories that take an untraced model to where it bends: at the end of the run, and well before."""
        for waveform in probed_profiles(self._rest, self._rng) if self._rest else ():
            for after in (0.0, min(self._point.linear.horizon, self._duration) / 8):
                self.peaks.adopt(waveform.until(waveform.duration + after), PASSING)

    def _search_without_end(self) -> None:
        """Where the loop has a stable steady state, test the histories that are worst from there in unlimited time.

        They are for the peaks, and for the first signals whose ends or means a constraint reads.
        """
        rest, origin = self._rest, "worst history without a limit on time"
        if not rest or self._duration < self._settings.few_cycles * rest.quickest:  # the tests cover every time scale
            return
        reads = (row for target, some in self._spec.run_reads.items() if target for _, row in some)
        read, known = list(dict.fromkeys(reads))[: self._settings.peaks], len(self.found.rows)
        margins = np.hstack([self._spec.margins(rest.nominal), np.zeros((2, len(read)))])
        unlimited, histories = Incumbents(rest, np.append(self.found.rows, read).astype(int), margins), []
        sides = [*self._sides, *(side for side in all_sides(known + len(read)) if side[1] >= known)]
        try:
            search = LocalSearch(unlimited, self._seed)
            search.replay(sides)
            search.step_to_corners()
            for side in sides:
                search.maximise(side)
        except OperatingError as error:  # what happens after the end is of no account
            histories += [error.waveform] if isinstance(error, DivergenceError) else []
        for waveform in (*histories, *(x.waveform for side in sides for x in unlimited.ranked(side)[:1])):
            self.peaks.adopt(waveform, origin)
