"""How far a design is from a runaway: the least multiple of the disturbances' ranges that sets one off.

At an ignition the peak jumps, and beyond it no change of design lowers the peak, so a solver has nothing to follow.
That multiple moves smoothly through the jump.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.simulation.extremes import SIGNS, Side, with_looks
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import WORKING, DivergenceError, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.candidate import Candidate, peak_of
from robustdc.worst_case.frank_wolfe import FinalDeviation, frank_wolfe
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.thresholds import drive_thresholds

#: Multiples are sought between these, to this accuracy, and from a first bracket this wide.
_LEAST, _BEYOND, _ACCURACY, _BRACKET = 0.05, 0.2, 1e-5, 1e-3
#: The history's shape is improved this far below its multiple, where the peak still has a slope.
_BELOW, _RESHAPINGS, _STEPS = 0.98, 6, 8
#: A shape that gains less is dropped, since a cut that creeps on at every design stalls the solver.
_LEAST_GAIN = 0.002
#: Other shapes are sought within this share of the last multiple, so many times at most.
_NARROWER, _NARROWINGS = 0.8, 5


class _SetOff(Exception):
    def __init__(self, waveform: Waveform) -> None:
        self.waveform = waveform


@dataclass(frozen=True, eq=False)
class RunawayCut:
    """An admissible history, `value` times which takes one side to the deviation `level`. It must take `least`."""

    side: Side
    waveform: Waveform
    level: float
    least: float
    value: float = 1.0

    def at(self, point: OperatingPoint, rows: Array, *, improving: bool) -> RunawayCut:
        """Return the cut measured at another design; if `improving`, after it has been adapted to it."""
        best = self._measured(point, rows)
        for _ in range(_RESHAPINGS if improving else 0):
            if (trial := best._lowered_by(best._reshaped(point, rows), point, rows)) is best:
                break
            best = trial
        return best

    def sharpened(self, point: OperatingPoint, rows: Array) -> RunawayCut:
        """Return the cut with the best of other shapes too, which are sought within narrower and narrower ranges.

        The history that first set a runaway off may be far from the least that does, and behind a sharp threshold
        no ascent improves it.
        """
        best = self
        for _ in range(_NARROWINGS):
            narrower = point.with_ranges(multiple := _NARROWER * best.value)
            found = Incumbents(narrower, rows, np.full((2, len(rows)), np.inf))
            shapes = excitations.general_tests(narrower, np.random.default_rng(0))
            try:
                shapes += drive_thresholds(found, shapes)
            except DivergenceError as error:
                shapes.append(error.waveform)
            for shape in (_scaled(point, x, 1 / multiple) for x in shapes if not found.is_long(x)):
                best = best._lowered_by(shape, point, rows)
            if best.value > multiple:
                break
        return best

    def is_abrupt(self, point: OperatingPoint, rows: Array) -> bool:
        """Say whether the peak jumps to the level, where a linear plant's would rise to it."""
        peak = self._peak(point, rows, _scaled(point, self.waveform, 0.95 * self.value))
        return self.value < 1 + _BRACKET and peak is not None and peak.deviation < 0.6 * self.level

    def _lowered_by(self, shape: Waveform, point: OperatingPoint, rows: Array) -> RunawayCut:
        """Return the cut with another shape, if a clearly smaller multiple of that sets the runaway off."""
        if self._peak(point, rows, _scaled(point, shape, self.value - _LEAST_GAIN)) is not None:
            return self
        return dataclasses.replace(self, waveform=shape, value=self.value - _LEAST_GAIN)._measured(point, rows)

    def _peak(self, point: OperatingPoint, rows: Array, waveform: Waveform) -> Candidate | None:
        """Return the history up to its peak; None if it sets the runaway off."""
        longer = waveform.until(waveform.duration + point.linear.horizon / 12)
        try:
            run = simulate(point, with_looks(point, longer), WORKING, None, rows[[self.side[1]]])
        except DivergenceError:
            return None
        peak = peak_of(point, longer, run, rows[self.side[1]], self.side[0], "")
        return peak if peak.deviation < self.level else None

    def _measured(self, point: OperatingPoint, rows: Array) -> RunawayCut:
        """Bracket the multiple from its last value, and bisect."""

        def sets_off(multiple: float) -> bool:
            return self._peak(point, rows, _scaled(point, self.waveform, multiple)) is None

        near, beyond = self.value, sets_off(self.value)
        step, end = (-_BRACKET, _LEAST) if beyond else (_BRACKET, self.least + _BEYOND)
        while sets_off(far := max(near + step, end) if beyond else min(near + step, end)) == beyond:
            if far == end:
                return dataclasses.replace(self, value=end)
            near, step = far, 2 * step
        while abs(far - near) > _ACCURACY:
            near, far = ((near + far) / 2, far) if sets_off((near + far) / 2) == beyond else (near, (near + far) / 2)
        return dataclasses.replace(self, value=(near + far) / 2)

    def _reshaped(self, point: OperatingPoint, rows: Array) -> Waveform:
        """Return the shape that an ascent reaches within ranges that are just too narrow to set the runaway off."""
        multiple = _BELOW * self.value
        narrower, row, sign = point.with_ranges(multiple), rows[self.side[1]], SIGNS[self.side[0]]

        def attempt(waveform: Waveform) -> FinalDeviation:
            if self._peak(point, rows, waveform) is None:
                raise _SetOff(waveform)
            return FinalDeviation(narrower, row, sign, waveform)

        start = _scaled(point, self.waveform, multiple)
        if (peak := self._peak(point, rows, start)) and peak.waveform.duration > 0.7 * start.duration:
            start = peak.waveform
        try:
            better = frank_wolfe(narrower, attempt(start), attempt, _STEPS).waveform
        except (_SetOff, DivergenceError) as error:
            better = error.waveform
        return _scaled(point, better, 1 / multiple)


def has_room(point: OperatingPoint, multiple: float) -> bool:
    """Say whether the model is defined that far beyond the ranges. A flow under a root, say, may not be."""
    ends = np.array([(item.low, item.high) for item in point.with_ranges(multiple).items]).T
    return bool(np.isfinite(point.loop.flow.many(np.tile(point.state, (2, 1)), ends, point.parameters)).all())


def _scaled(point: OperatingPoint, waveform: Waveform, multiple: float) -> Waveform:
    rest = point.disturbances
    return Waveform(waveform.times, *(rest + multiple * (x - rest) for x in (waveform.start, waveform.end)))
