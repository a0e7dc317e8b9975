"""The search for each signal's extremes on the nonlinear plant, at one design and in one scenario.

The linearisation at the nominal steady state gives a first start, and is trusted for nothing else. Test signals, held
levels, periodic forcing and a growing horizon each look for what it cannot show.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from robustdc._values import Array
from robustdc.simulation.extremes import Side
from robustdc.worst_case import excitations, levels
from robustdc.worst_case.beam_search import beam_search
from robustdc.worst_case.candidate import Candidate
from robustdc.worst_case.cycles import PeriodicForcing
from robustdc.worst_case.evasion import evade, evade_on_the_way_to_corners, is_held_back, worth_evading_with
from robustdc.worst_case.frank_wolfe import FinalDeviation, final_deviation
from robustdc.worst_case.horizon import lengthen
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.inner_levels import maximum_principle
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.probes import probed_profiles
from robustdc.worst_case.sawteeth import run_sawteeth
from robustdc.worst_case.steep_stretches import waves_about_kinks
from robustdc.worst_case.switching import SwitchingSequence
from robustdc.worst_case.switching_times import optimise_switching, waveform_of
from robustdc.worst_case.thresholds import Thresholds, drive_thresholds, run_past
from robustdc.worst_case.winding import winding_waves
from robustdc.worst_case.within_cycles import within_cycles

_MANY_CYCLES = 100
CRITICAL, _BEAM = "linear critical profile", "beam through the reachable states"


class LocalSearch:
    """Adds to `found`, and raises `DivergenceError` as that does.

    `held` are levels of poor stability, and `peaks` those at which a steady value peaks.
    """

    def __init__(
        self, found: Incumbents, seed: int, held: Sequence[Array | None] = (), peaks: Sequence[Array] = ()
    ) -> None:
        self.found, self._point, self._seed, self._peaks = found, found.point, seed, peaks
        self._held = [level for level in held if level is not None]
        #: The maximised sides that show signs of several local maxima.
        self.multimodal: set[Side] = set()

    @cached_property
    def survey(self) -> levels.Survey:
        """The steady states at held levels."""
        surveyed = levels.survey(self._point, np.random.default_rng(self._seed))
        self.found.tried.update({"steady state at a held level": len(surveyed.points)} if surveyed.points else {})
        return surveyed

    def replay(self, sides: Iterable[Side]) -> None:
        """Run the linear critical profile of each side."""
        for side in sides if self._point.items else ():
            self.found.run(self._linear.profile(*side), CRITICAL)

    def step_to_corners(self) -> None:
        """Run long steps to the corners of the disturbances' box, and hold levels with no stable steady state.

        An untraced model is also driven to where it bends, since no screen shows in which scenario it gets there.
        """
        if self._point.items and not self._point.loop.linear:
            levels.try_held(self.found, self.survey)
            corners, steps = excitations.corners(self._point.items, np.random.default_rng(self._seed)), {}
            waves = excitations.long_steps(self._point, np.random.default_rng(self._seed))
            for corner, waveform in zip(corners.tolist(), waves, strict=True):
                run = self.found.run(waveform, "long step")
                steps[tuple(corner)] = run.states[np.abs(run.times[1:] - waveform.duration / 2).argmin()]
            for level in (*self._peaks, *levels.unreached(self.found, self.survey, steps)):
                levels.visit(self.found, level, corners)
            self._probe(np.random.default_rng(self._seed))

    def _probe(self, rng: np.random.Generator) -> None:
        for waveform in probed_profiles(self._point, rng):
            run_past(self.found, waveform)

    def scout(self, *, beam: bool) -> None:
        """Look for a maximum that gave no sign: behind a threshold or a kick, or along a `beam`."""
        found, settings, point, rng = self.found, self.found.settings, self._point, np.random.default_rng(self._seed)
        bars, cheap = settings.beaten * found.deviation + 1e-3 * found.margins, point.loop.compiled
        drive_thresholds(found, excitations.general_tests(point, rng))
        if cheap and settings.rare_kinds:
            found.run(excitations.kicked_staircase(point, rng), "level inside the range")
            for waveform in waves_about_kinks(point, excitations.memory(point)):
                found.run(waveform, "wave about a kink")
            if point.loop.kinks.windows and not settings.economises:
                run_sawteeth(found, rng)
        if settings.rare_kinds:
            self._try_inner_levels()
        if cheap and settings.rare_kinds:
            self._evade()
        self._probe(rng)
        if beam:
            found.tried[_BEAM] += 1
            depth = settings.scout_depth if cheap and point.loop.exact else settings.scout_depth // 5
            for side, maximum in beam_search(point, found.rows, [], settings.beam_width, depth, rng).items():
                if maximum.deviation > bars[side]:
                    found.run(waveform_of(point, maximum.sequence), _BEAM)
        for side in [side for side in found.candidates() if found.deviation[side] > bars[side]]:
            self.multimodal.add(side)
            found.refine(side, ascending=True)

    def _try_inner_levels(self) -> None:
        """Maximise the Hamiltonian along the worst histories, unless only the ends of the ranges can do that."""
        found, point = self.found, self._point
        if point.loop.affine_in_disturbances:
            return
        for side in [side for side in found.candidates() if np.isfinite(found.margins[side])]:
            for best in [x for x in found.ranked(side) if not (x.cycle or found.is_long(x.waveform))][:1]:
                attempt = partial(FinalDeviation, point, *found.aim(side))
                first = attempt(found.with_lead_in(best.waveform))
                last = maximum_principle(point, first, attempt, found.settings.approximations)
                found.keep(side, Candidate(last.value, last.waveform, "level inside the range"))

    def _evade(self) -> None:
        """Evade the thresholds where they may be what keeps the plant from a limit."""
        found = self.found
        if self._point.loop.kinks.arguments:
            for side, worst in found.candidates().items():
                affordable = not (found.settings.economises or found.is_long(worst.waveform))
                if is_held_back(found, side, self._linear.deviation[side]):
                    evade(found, side, self._linear.profile(*side))
                elif affordable and found.is_open(side) and (bold := worth_evading_with(found, worst.waveform)):
                    evade(found, side, bold)
            evade_on_the_way_to_corners(found)

    def maximise(self, side: Side, to_beat: float = 0.0) -> None:
        """Search for one side's worst case. What cannot reach `to_beat`, from another scenario, is given up early."""
        found, settings, loop = self.found, self.found.settings, self._point.loop
        if not self._point.items:
            return
        if loop.linear:  # only the grid of its critical profile can be improved on
            if not loop.delayed or loop.cycle or any(item.hold or item.rate for item in self._point.items):
                self.replay([side] * (not found.ranked(side)))
                found.refine(side, ascending=True)
                lengthen(found, side)
                self._move_within_cycles(side)
            return
        cycles = self._excited
        if settings.economises:
            self.multimodal.add(side)
        # A side that nothing reads is only reported beside the other, and is not worth the longest histories.
        matters = np.isfinite(found.margins[side]) or not np.isfinite(found.margins).any()
        if not matters and (settings.economises or cycles.dominate((1 - side[0], side[1]))):
            return
        cycles_first = matters and cycles.dominate(side)
        if cycles_first:
            cycles.maximise(side, to_beat)
        # An ascent over the whole history is dear where the loop is that slow, and only cycles drive it.
        if not (found.ranked(side)[0].cycle and cycles_first):
            (self._ascend_from_best if settings.economises else self._ascend)(side, to_beat)
        if matters and not cycles_first:
            cycles.maximise(side, to_beat)
        if matters:
            cycles.leave(side, to_beat)
            cycles.modulate(side, to_beat)
        if found.ranked(side)[0].cycle and not settings.economises:  # too long for a global search to add to
            self.multimodal.discard(side)
        if matters:
            lengthen(found, side, self._worthwhile(side, to_beat))
        if found.deviation[side] > settings.contender * self._worthwhile(side, to_beat):
            found.refine(side)
            if matters:
                found.try_last_moves(side)
            self._move_within_cycles(side)

    def retime(self, side: Side) -> None:
        """Move the switches of one side's worst history, which may have been made for other parameter values."""
        found, point = self.found, self._point
        for best in found.ranked(side)[:1]:
            if not best.cycle and len(best.waveform.start) <= found.settings.longest_sequence:
                start, runs = SwitchingSequence.of(best.waveform, point.items), found.settings.thorough.new_runs
                moved = optimise_switching(point, start, *found.aim(side), runs).sequence
                found.run(waveform_of(point, moved), "history from other parameter values")

    def _move_within_cycles(self, side: Side) -> None:
        """Improve a sampled loop's worst history between the samples, further back than its grid has looked."""
        found, point = self.found, self._point
        if not (point.between_samples and np.isfinite(found.margins[side])) or found.far_broken(side):
            return
        if (best := found.ranked(side)[0]).cycle or not found.settings.rare_kinds:
            return
        attempt = partial(FinalDeviation, point, *found.aim(side))
        last = within_cycles(point, first := attempt(found.with_lead_in(best.waveform)), attempt, _MANY_CYCLES)
        if last.value > (1 + found.settings.horizon_gain) * first.value:
            found.keep(side, Candidate(last.value, last.waveform, "moves between the samples"))

    def _worthwhile(self, side: Side, to_beat: float) -> float:
        """Return the deviation that an ascent's pace must promise: if runs are dear, enough for a followed side."""
        settings = self.found.settings
        followed = settings.followed * np.nan_to_num(self.found.margins[side], posinf=0)
        return max(to_beat, followed) if settings.economises else to_beat

    def _ascend_from_best(self, side: Side, to_beat: float) -> None:
        """Ascend from held levels, and then from the few best histories of any origin."""
        found = self.found
        self._level_starts.ascend(side, to_beat)
        for start in found.ranked(side)[: found.settings.starts]:
            if not found.is_long(start.waveform):
                found.ascend(side, found.with_lead_in(start.waveform), self._worthwhile(side, to_beat))

    def _ascend(self, side: Side, to_beat: float) -> None:
        """Ascend from the linear critical profile, from the best other starts, and from held levels."""
        found, settings, profile = self.found, self.found.settings, self._linear.profile(*side)
        ranked = [x for x in found.ranked(side) if not found.is_long(x.waveform)]
        starts = [x for x in ranked if x.origin != CRITICAL][: settings.starts - 1]
        # Far from linear, a critical profile does its worst before its end, or does it to another side.
        end = final_deviation(self._point, profile, *found.aim(side))
        starts += [x for x in ranked if x.origin == CRITICAL and x.deviation > 1.05 * max(end, 0)]
        ascended = end if found.is_long(profile) else found.ascend(side, profile, to_beat)
        for start in starts:
            found.ascend(side, found.with_lead_in(start.waveform), max(found.deviation[side], to_beat))
        self._level_starts.ascend(side, to_beat)
        linear, reached = self._linear.deviation[side], found.deviation[side]
        saturates = self._point.loop.nonsmooth and abs(reached - linear) > settings.saturated * linear
        # Where a clip acts, the highest maximum may be many times this one, so no distance from the limit excuses it.
        near = (
            reached >= (0 if saturates else settings.followed) * found.margins[side]
            if np.isfinite(found.margins[side])
            else False
        )
        beaten = reached > min(settings.beaten * ascended, settings.far_from_linear * linear)
        if near and (saturates or beaten or end < settings.astray * linear):
            self.multimodal.add(side)

    @cached_property
    def _linear(self) -> LinearWorstCase:
        return LinearWorstCase(self._point, self.found.rows)

    @cached_property
    def _level_starts(self) -> levels.LevelStarts:
        more = [point for level in self._held if (point := levels.continued(self._point, level))]
        peaks = [point for level in self._peaks if (point := levels.continued(self._point, level))]
        survey = self.survey
        return levels.LevelStarts(self.found, levels.Survey([*survey.points, *more, *peaks], survey.ends + peaks, []))

    @cached_property
    def _excited(self) -> PeriodicForcing:
        """Runs the test signals, which aim at no particular signal, the first time that it is read."""
        found, point, rng = self.found, self._point, np.random.default_rng(self._seed)
        for level in excitations.corners(point.items, rng):
            levels.hold(found, level)
        if 2 ** len(point.items) > found.settings.corners and found.settings.rare_kinds:
            for level in excitations.corners(point.items, rng, excitations.HELD_CORNERS):
                found.run(
                    excitations.history(point.items, np.array([excitations.memory(point)]), level[None]), "long step"
                )
        found.run(excitations.staircase(point, rng), "level inside the range")
        for waveform in excitations.resonances(point, rng):
            found.run(waveform, "resonant square wave")
        if point.loop.nonsmooth and point.loop.compiled:
            for waveform in winding_waves(point, np.random.default_rng(self._seed)):
                found.run(waveform, "swings that wind an integrator")
        thresholds = Thresholds(point)
        for waveform in (profiles := thresholds.profiles()):
            found.run(waveform, "critical profile of a threshold")
        for waveform in excitations.square_waves(point, rng):
            found.run(waveform, "square wave")
        for waveform in excitations.random_switching(point, rng, 5):
            found.run(waveform, "random switching")
        cycles = PeriodicForcing(found, rng, self._peaks, self.survey.memory(point), profiles)
        cycles.approach(thresholds.beyond_reach())
        return cycles
