"""Periodic forcing at every time scale of the loop, taken to its periodic steady state by shooting.

Fast cycling that is kept up can drive a slow state through a nonlinearity, or pump a mode that is stable at every
level. Either may take thousands of cycles, so the cycle is optimised on its periodic steady state and only then run.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.evaluation.margins import RESOLUTION
from robustdc.simulation.extremes import Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.periodic import monodromy, periodic_state
from robustdc.simulation.runs import ROUGH, DivergenceError, simulate
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.bursts import Bursts
from robustdc.worst_case.candidate import Candidate
from robustdc.worst_case.frank_wolfe import full_switches
from robustdc.worst_case.horizon import still_rising
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.levels import at_level, continued
from robustdc.worst_case.orbits import Orbit, fitted, optimise_cycle

_SCAN_ACCURACY = 1e-3
#: Up to this many states every cycle's Floquet multipliers are worked out; beyond it, only those at resonances.
_FEW_STATES = 8
_SEVERAL, _TAIL_CYCLES, _LAST_SWITCHES = 10, 200, 16
_RESHAPED = 10  # the most that the best cycle is taken to shift a mean, in units of what a square wave does
_UNLIKE = 12  # pairs of disturbances, and edges of their box
ORIGIN = "periodic forcing"


@dataclass(frozen=True, eq=False)
class _Scanned:
    """A square wave's periodic steady state, with each signal's mean less its value at the mean level, and its ends."""

    cycle: Waveform
    #: The wave's own. A cycle holds several, where holds or samples take that long to repeat.
    period: float
    state: Array
    shift: Array
    ends: Array
    #: How far each state lies from its value at the mean level, if that is far beyond its ripple; otherwise zero.
    drift: Array


class PeriodicForcing:
    """Scans square waves between opposite corners when it is made, and sustains those that find no stable orbit.

    Between a corner and each of the `peaks`, which are levels inside the range, it scans only the resonances. `memory`
    is the loop's at the level at which it is longest, and `profiles` are the thresholds' critical ones.
    """

    def __init__(
        self,
        found: Incumbents,
        rng: np.random.Generator,
        peaks: Sequence[Array],
        memory: float,
        profiles: Sequence[Waveform],
    ) -> None:
        self._memory, self._towards_thresholds = memory, profiles[: found.settings.peaks]
        self._found, self._point, self._scanned = found, found.point, list[_Scanned]()
        if self._point.loop.affine:
            return
        corners, unsettled = excitations.corners(self._point.items, rng), list[Waveform]()
        if found.unit is None:
            self._run_without_shooting(corners)
            return
        middle = at_level(self._point, corners.mean(axis=0)) or self._point
        pairs = list(zip(corners[: len(corners) // 2], corners[::-1], strict=False))
        for index, pair in enumerate([*pairs, *itertools.product(peaks, corners[[0, -1]])]):
            near = None
            # Where the frequency peaks, the resonance lies to one side of the nominal one.
            detuned = [(share * x, True) for x, resonant in self._periods() if resonant for share in (0.9, 1.0, 1.1)]
            for period, resonant in self._periods() if index < len(pairs) else detuned:
                found.tried[ORIGIN] += 1
                cycle = self._square_wave(np.array(pair), period)
                try:
                    near = periodic_state(self._point, cycle, ROUGH, near, _SCAN_ACCURACY)
                    self._scanned.append(self._read(cycle, period, near, middle))
                    unsettled += self._pumping(np.array(pair), period, near, resonant)
                except (SimulationError, np.linalg.LinAlgError):
                    near = None
                    unsettled.append(cycle)
        unsettled += self._scan_unlike(middle, rng)
        for index in np.unique(np.linspace(0, len(unsettled) - 1, min(len(unsettled), 3)).round().astype(int)):
            self._sustain(unsettled[index])

    def dominate(self, side: Side) -> bool:
        """Say whether some cycle holds one side about as far out as it has yet been, with hardly a ripple."""
        sign, column, reached = self._found.aim(side)[1], side[1], self._found.deviation[side]
        return any(sign * x.shift[column] > max(0.8 * reached, 20 * np.ptp(x.ends[:, column])) for x in self._scanned)

    def maximise(self, side: Side, to_beat: float) -> None:
        """Optimise the cycles that shift one side's mean, and run the best if it promises more than has been found."""
        found, (row, sign), column = self._found, self._found.aim(side), side[1]
        least = found.settings.rectified * found.deviation[side]
        beyond = (
            found.settings.far_from_linear * found.deviation[side]
        )  # it takes longer than the loop seems to remember
        starts = [
            x
            for x in self._scanned
            if (x.period * found.settings.few_cycles < self._memory or sign * x.shift[column] > beyond)
            and sign * x.shift[column] > (least if np.ptp(x.ends[:, column]) > 5 * least else least / 10)
        ]
        starts.sort(key=lambda x: -sign * x.shift[column])
        starts = starts[:1] + [x for x in starts[1:] if abs(np.log(x.period / starts[0].period)) > 1.5][:1]
        for start in starts:
            bar = max(found.deviation[side], to_beat)
            harmless = bar + _RESHAPED * sign * start.shift[column] < found.settings.tight * found.margins[side]
            if found.far_broken(side) or (found.settings.economises and harmless):
                return
            try:
                orbit = self._optimised(row, sign, start, bar / 2)
            except DivergenceError as error:
                self._sustain(error.waveform.merged())
                continue
            # The last moves may add much to a signal that is not slow, so then they are tried.
            ripple = np.ptp(start.ends[:, column]) > 5 * least
            enough = (1 + RESOLUTION / 2) * bar
            if orbit.value > enough or (ripple and self._promises(orbit, side, enough)):
                self._run_out(orbit, side, _TAIL_CYCLES if ripple else _TAIL_CYCLES // 10)

    def _optimised(self, row: int, sign: float, start: _Scanned, to_beat: float) -> Orbit:
        """Return the better of the optimised cycle and its mirror image, to which no gradient leads."""
        point, steps = self._point, self._found.settings.steps
        best = optimise_cycle(point, row, sign, start.cycle, start.state, steps, to_beat)
        if best.value < to_beat:
            return best
        mirror = excitations.mirrored(point.items, best.waveform)
        if optimise_cycle(point, row, sign, mirror, best.state, 0).value <= (1 + RESOLUTION) * best.value:
            return best
        return optimise_cycle(point, row, sign, mirror, best.state, steps)

    def leave(self, side: Side, to_beat: float) -> None:
        """Step to the corners from where cycling has taken a slow state, such as wear. Pursue what beats the worst."""
        found, point, settings = self._found, self._point, self._found.settings
        equations = point.loop.equations
        for index, start in self._drifting:
            drift, label = start.drift[index], equations.states.labels[index]
            if label not in equations.signals.labels or found.far_broken(side):
                continue
            row = equations.signals.labels.index(label)
            try:
                reached = self._stepped(start.cycle, start.state).deviation[side]
            except DivergenceError:
                reached = np.inf
            if reached > (1 + RESOLUTION) * max(found.deviation[side], to_beat):
                try:
                    orbit = optimise_cycle(point, row, np.sign(drift), start.cycle, start.state, settings.steps)
                except DivergenceError as error:
                    self._sustain(error.waveform.merged())
                else:
                    self._run_out(orbit, side, _TAIL_CYCLES // 10)

    def modulate(self, side: Side, to_beat: float) -> None:
        """Switch the cycles that drive a slow state on and off, in step with the slow part of the loop."""
        for bursts in self._bursts if not self._found.far_broken(side) else ():
            bursts.run(side, to_beat)

    @cached_property
    def _drifting(self) -> list[tuple[int, _Scanned]]:
        """The two states that fast cycling moves furthest, each with the wave that does so."""
        settings = self._found.settings
        fast = [x for x in self._scanned if x.period * settings.few_cycles < self._memory]
        if not (fast and settings.rare_kinds):
            return []
        drifts = np.abs([x.drift for x in fast]) / self._point.scale
        moved = [index for index in np.argsort(-drifts.max(axis=0))[:2] if drifts[:, index].max() >= settings.rectified]
        return [(index, fast[drifts[:, index].argmax()]) for index in moved]

    @cached_property
    def _bursts(self) -> list[Bursts]:
        """Those waves as bursts. Where one is too fast to be kept up, the best of the slower ones stands in."""
        most, counts = self._found.settings.longest_run // 10, {}
        for index, fastest in self._drifting:
            slower = [x for x in self._scanned if len(x.cycle.start) * self._memory / x.cycle.duration < most]
            if wave := max(slower, key=lambda x: x.drift[index] / fastest.drift[index], default=None):
                counts[wave.cycle] = math.ceil(self._memory / wave.cycle.duration)
        return [Bursts(self._found, cycle, count) for cycle, count in counts.items()]

    def approach(self, thresholds: list[tuple[float, Array]]) -> None:
        """Keep up the best cycle for each slow state that cycling takes a good part of the way to a threshold."""
        found, point, equations = self._found, self._point, self._point.loop.equations
        slow = [x for x in self._scanned if x.period * _SEVERAL < self._memory]
        starts: dict[tuple[str, float], _Scanned] = {}
        for distance, slopes in thresholds if slow else ():
            best = max(slow, key=lambda x: slopes @ x.state)
            if (moves := slopes * (best.state - point.state)).sum() > found.settings.followed * distance:
                starts[equations.states.labels[moves.argmax()], float(np.sign(slopes[moves.argmax()]))] = best
        for (label, sign), start in [x for x in starts.items() if x[0][0] in equations.signals.labels][:2]:
            row = equations.signals.labels.index(label)
            try:
                cycle = optimise_cycle(point, row, sign, start.cycle, start.state, found.settings.steps // 3).waveform
                orbit = periodic_state(point, cycle, ROUGH, start.state, _SCAN_ACCURACY)
            except (SimulationError, np.linalg.LinAlgError):
                self._sustain(start.cycle)
            else:
                self._scanned.append(self._read(cycle, start.period, orbit, point))
                count = math.ceil(self._memory / cycle.duration)
                if count <= _TAIL_CYCLES:  # `maximise` takes up those that last for longer
                    found.run(self._entry(cycle, count), ORIGIN)

    def _run_without_shooting(self, corners: Array) -> None:
        """Keep square waves up for the loop's memory, since holds and samples with no common multiple never repeat."""
        found, point, periods = self._found, self._point, [period for period, _ in self._periods()]
        holds = {item.hold or point.linear.period for item in point.items}
        for period in sorted({*periods, *(n * x for x in holds for n in (2, 4, 6) if x)}):
            if (count := math.ceil(excitations.memory(point) / period)) > found.settings.longest_run // 20:
                found.notes.append(
                    "The holds and sampling periods have no common multiple, so the fastest cycles were not searched."
                )
                continue
            for pair in zip(corners[: len(corners) // 2], corners[::-1], strict=False):
                dwells = np.full(2 * count, period / 2)
                found.run(excitations.history(point.items, dwells, np.tile(pair, (count, 1))), ORIGIN)

    def _periods(self) -> list[tuple[float, bool]]:
        """Return periods that are short beside the loop's memory, and whether each resonates with a mode."""
        point, ratio = self._point, self._found.settings.period_ratio
        longest = excitations.memory(point) / 6
        shortest = max(excitations.quickest(point), 2 * min(item.hold or 0 for item in point.items))
        shortest = max(shortest, min(0.05 * (x.high - x.low) / x.rate if x.rate else 0 for x in point.items))
        count = math.ceil(math.log(max(longest / shortest, 1), ratio))
        periods = dict.fromkeys(longest / ratio ** np.arange(count), False)
        periods |= {2 * item.hold: False for item in point.items if item.hold and 2 * item.hold < longest}
        periods |= dict.fromkeys([*excitations.ringing_periods(point), *excitations.pumping_periods(point)], True)
        return sorted((float(period), resonant) for period, resonant in periods.items() if period >= shortest)

    def _scan_unlike(self, middle: OperatingPoint, rng: np.random.Generator) -> list[Waveform]:
        """Scan waves in which the disturbances do not switch together. Return the cycles that find no orbit.

        Two that are a quarter of a period apart can pump where no common wave does. And one may have to be held at an
        end, to engage what the other then drives.
        """
        point, settings, unsettled = self._point, self._found.settings, list[Waveform]()
        ends, memory = np.array([(item.low, item.high) for item in point.items]), self._memory
        if len(ends) < 2 or not (settings.rare_kinds and point.loop.compiled):
            return unsettled
        periods, waves = [x for x, _ in self._periods()], []
        for first, second in list(itertools.permutations(range(len(ends)), 2))[:_UNLIKE]:
            levels = np.tile(point.disturbances, (4, 1))
            levels[:, first], levels[:, second] = ends[first, [1, 1, 0, 0]], ends[second, [0, 1, 1, 0]]
            waves += [(levels, middle, x) for x in [x for x in periods if x * _SEVERAL < memory][::-2]]
        own, fast = np.eye(len(ends), dtype=bool), [x for x in periods if x * settings.few_cycles < memory]
        corners = excitations.corners(point.items, rng) if fast else ()
        edges = np.unique([np.where(moving, ends.T, corner) for corner in corners for moving in own], axis=0)
        for levels in rng.permutation(edges)[:_UNLIKE]:
            centre = continued(point, levels.mean(axis=0))
            # A mode may ring only there, or at another frequency.
            moved = excitations.ringing_periods(centre) if centre and not centre.instability else []
            waves += [(levels, centre, x) for x in (*fast[::3], *moved) if centre and x >= periods[0]]
        for moving in own[:_UNLIKE] if fast else ():  # or inside its range, at each of a few levels
            for level in excitations.inner_levels(point.items, rng)[:: min(len(ends), 4)]:
                centre = continued(point, np.where(moving, ends.mean(axis=1), level))
                waves += [(np.where(moving, ends.T, level), centre, x) for x in fast[::-3][:2] if centre]
        for levels, centre, period in waves:
            cycle = self._square_wave(levels, period)
            self._found.tried[ORIGIN] += 1
            try:
                state = periodic_state(point, cycle, ROUGH, centre.state, _SCAN_ACCURACY)
                self._scanned.append(self._read(cycle, period, state, centre))
            except (SimulationError, np.linalg.LinAlgError):
                unsettled.append(cycle)
        return unsettled

    def _square_wave(self, levels: Array, period: float) -> Waveform:
        return fitted(self._point, Waveform.steps(np.linspace(0, 1, len(levels) + 1), levels), period)

    def _read(self, cycle: Waveform, period: float, state: Array, middle: OperatingPoint) -> _Scanned:
        rows = self._found.rows
        run = simulate(self._point, cycle.split(np.linspace(0, cycle.duration, 17)), ROUGH, state)
        mean, values = np.diff(run.times) @ (run.start + run.end)[:, rows] / (2 * cycle.duration), run.end[:, rows]
        ends, moved = np.array([values.min(axis=0), values.max(axis=0)]), state - middle.state
        drift = moved * (np.abs(moved) > 5 * np.ptp(run.states, axis=0))
        return _Scanned(cycle, period, state, mean - middle.nominal[rows], ends, drift)

    def _pumping(self, pair: Array, period: float, state: Array, resonant: bool) -> list[Waveform]:
        """Return a square wave of about this period whose orbit is unstable, if its Floquet multipliers show one."""
        point = self._point
        if not (resonant or (point.loop.compiled and len(state) <= _FEW_STATES)):
            return []

        def multipliers(period: float) -> tuple[Array, Waveform]:
            cycle = self._square_wave(pair, period)
            run = TapedRun(point, cycle, ROUGH, periodic_state(point, cycle, ROUGH, state, _SCAN_ACCURACY))
            return np.abs(np.linalg.eigvals(monodromy(point, run))), cycle

        def excess(period: float) -> float:
            """The largest share of its decay that any mode of the unforced loop has lost."""
            sizes, cycle = multipliers(period)
            rates = np.log(np.sort(sizes) + 1e-300) / cycle.duration
            return float(
                (1 - rates / np.sort(point.linear.poles.real))[sizes.size - (sizes > 0.1).sum() :].max(initial=0)
            )

        best = excess(period)
        if resonant and 0.1 < best < 1:  # the tongue of a parametric resonance is narrow, and moves with the amplitude
            tuned = scipy.optimize.minimize_scalar(
                lambda x: -excess(x), bounds=(0.85 * period, 1.15 * period), options={"maxiter": 10}
            )
            period, best = (tuned.x, -tuned.fun) if -tuned.fun > best else (period, best)
        return [self._square_wave(pair, period)] if best > 1 and multipliers(period)[0].max() > 1 + 1e-6 else []

    def _entry(self, cycle: Waveform, count: int) -> Waveform:
        """Return the history that goes from the nominal disturbances to the cycle's, and then repeats it."""
        items, repeats = self._point.items, cycle.repeated(count)
        ramp = max((item.high - item.low) / item.rate + (item.hold or 0) if item.rate else 0 for item in items)
        if not ramp:
            return repeats
        return excitations.history(
            items, np.array([admissible.in_step(ramp, self._found.unit or 0.0)]), cycle.end[-1:]
        ).then(repeats)

    def _sustain(self, cycle: Waveform) -> None:
        """Repeat a cycle that has no stable orbit nearby, twice as often each time, until the states stop growing."""
        found, point = self._found, self._point
        most = max(found.settings.longest_run // 4 // len(cycle.start), 1)
        count, reached, before = min(math.ceil(point.linear.horizon / cycle.duration), most), None, found.deviation
        for _ in range(found.settings.doublings):
            before, run = found.deviation, found.run(self._entry(cycle, count), ORIGIN)
            late = np.abs(run.states[len(run.states) // 2 :] - point.state).max(axis=0)
            growing = reached is None or (late > 1.02 * reached + 1e-9 * point.scale).any()
            if not growing or found.far_broken():
                return
            if count == most:
                break
            count, reached = min(2 * count, most), late
        for side in found.candidates():
            if (rise := found.deviation[side] - before[side]) > found.settings.horizon_gain * before[side]:
                still_rising(found, side, rise)

    def _promises(self, orbit: Orbit, side: Side, bar: float) -> bool:
        try:
            return self._after(orbit.waveform, orbit.state, _TAIL_CYCLES, side).deviation > bar
        except DivergenceError:
            return True

    def _stepped(self, cycle: Waveform, state: Array) -> Incumbents:
        """Return what long steps, and the thresholds' critical profiles, reach from a state at the start of a cycle."""
        found, dwell = self._found, np.array([excitations.memory(self._point)])
        tail = Incumbents(self._point.moved_to(state, cycle.end[-1]), found.rows, found.margins)
        for level in excitations.corners(self._point.items, np.random.default_rng(0)):
            tail.run(excitations.history(tail.point.items, dwell, level[None]), "long step")
        for profile in self._towards_thresholds:
            switches = full_switches(profile, self._point.items)  # only the last few, since the slow state decays
            late = profile.between(switches[-_LAST_SWITCHES:][0] if len(switches) else 0.0, profile.duration)
            tail.run(excitations.admissible_version(tail.point.items, late.until(1.2 * late.duration)), "long step")
        return tail

    def _after(self, cycle: Waveform, state: Array, count: int, side: Side) -> Candidate:
        """Return the worst history that is found from a state at the start of a cycle, by ascent from `count` more."""
        found, tail = self._found, self._stepped(cycle, state)
        count = min(
            count,
            math.ceil(excitations.memory(self._point) / cycle.duration),
            found.settings.longest_ascent // len(cycle.start) // 4,
        )
        tail.run(waveform := cycle.repeated(max(count, 1)), ORIGIN)
        tail.ascend(side, waveform)
        if (best := tail.ranked(side)[0]).origin == "long step":
            tail.ascend(side, best.waveform)
        tail.refine_peak(side, tail.ranked(side)[0].waveform, ORIGIN)
        return tail.ranked(side)[0]

    def _run_out(self, orbit: Orbit, side: Side, tail: int) -> None:
        """Keep a cycle up from the nominal steady state until it has done its work, and optimise the `tail`."""
        found, cycle = self._found, orbit.waveform
        if orbit.multiplier >= 1:
            return self._sustain(cycle)
        best, (wanted, count) = orbit.value, self._repeats(orbit)
        if count < wanted:  # a slower cycle of the same shape may do nearly as much, and can be run to its end
            with contextlib.suppress(SimulationError, np.linalg.LinAlgError):
                slower = fitted(self._point, cycle, cycle.duration * wanted / count)
                other = Orbit(self._point, *found.aim(side), slower, orbit.state)
                if other.multiplier < 1 and other.value > best * (1 - found.settings.transient ** (count / wanted)):
                    cycle, (wanted, count) = slower, self._repeats(other)
        kept_up = self._entry(cycle, count)
        state = simulate(self._point, kept_up, ROUGH / 3).states[-1]
        if count == wanted and cycle is orbit.waveform and (more := self._still_wanted(orbit, state, count)):
            wanted, count = count + more, min(count + more, found.settings.longest_run // len(cycle.start))
            kept_up = self._entry(cycle, count)
            state = simulate(self._point, kept_up, ROUGH / 3).states[-1]
        try:
            last = self._after(cycle, state, tail, side)
        except DivergenceError as error:
            raise DivergenceError(str(error), kept_up.then(error.waveform)) from None
        whole = kept_up.then(last.waveform)
        found.keep(side, Candidate(last.deviation, whole, ORIGIN, cycle if count > _TAIL_CYCLES else None))
        if count < wanted or cycle is not orbit.waveform:
            still_rising(found, side, max(best - last.deviation, 0) / 5)

    def _still_wanted(self, orbit: Orbit, state: Array, count: int) -> int:
        """Return the further cycles that take a state to an orbit, if it is far off and yet on its way after `count`.

        A tank that fills at a steady rate takes far longer than the decay at either end of its way suggests.
        """
        point, settings, cycle = self._point, self._found.settings, orbit.waveform
        way = (orbit.state - point.state) / point.scale
        left, more = (orbit.state - state) / point.scale @ way, 0
        while left > settings.stirred * way @ way and count + more <= settings.longest_run // len(cycle.start):
            state = simulate(point, cycle.repeated(count + more), ROUGH / 3, state).states[-1]
            before, left, more = left, (orbit.state - state) / point.scale @ way, count + 2 * more
            if not before - left > settings.transient * before / 10:  # it has settled elsewhere
                return 0
        return more + count * bool(more)

    def _repeats(self, orbit: Orbit) -> tuple[int, int]:
        """Return how many cycles it takes to reach an orbit, and how many of them are affordable."""
        settings, cycle = self._found.settings, orbit.waveform
        decay = max(np.log(orbit.multiplier + 1e-300), self._point.linear.growth * cycle.duration)
        wanted = math.ceil(np.log(settings.transient) / decay)
        return wanted, min(wanted, max(settings.longest_run // len(cycle.start), 1))
