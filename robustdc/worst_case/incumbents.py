"""The worst that any history has done so far at one operating point, which every part of the search adds to."""

from __future__ import annotations

from collections import Counter

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError, SimulationError
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import SIGNS, Side, all_sides, dense, refine_peaks, time_of, with_looks
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import ROUGH, TIGHT, WORKING, DivergenceError, Run, simulate
from robustdc.simulation.waveform import Waveform, interleave
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.candidate import Candidate, Failure, Peak, StillRisingError, UnsettledError
from robustdc.worst_case.frank_wolfe import ascend
from robustdc.worst_case.phases import with_last_moves
from robustdc.worst_case.settings import settings_for


class Incumbents:
    """Candidates for each side of signals `rows`. `margins` are the deviations at which their limits break.

    A margin is zero where every deviation matters, as it does to a cost or a constraint, and infinite where none does.

    Its methods raise `DivergenceError` for an admissible history that the plant does not survive. If it is `exact`, its
    runs have the true dead times. It extends no history beyond the time `until`.
    """

    def __init__(
        self, point: OperatingPoint, rows: Array, margins: Array, *, exact: bool = False, until: float = np.inf
    ) -> None:
        self.until = until
        self.point, self.rows, self.margins, self.exact = point, rows, margins, exact and point.loop.delayed
        self.settings = settings_for(point.loop)
        #: The least shift in time that keeps holds and samples in step.
        self.unit = admissible.common_unit(point.items, point.linear.period)
        self.tried: Counter[str] = Counter()
        self.notes: list[str] = []
        self._spared: dict[Side, bool] = {}
        #: For each side, the best candidate from each origin.
        self._candidates: dict[Side, dict[str, Candidate | Peak]] = {side: {} for side in all_sides(len(rows))}

    @property
    def deviation(self) -> Array:
        """How far below and above its steady value each signal has been driven, shaped (2, signals)."""
        found = [max((x.deviation for x in known.values()), default=0.0) for known in self._candidates.values()]
        return np.maximum(found, 0.0).reshape(2, -1)

    def aim(self, side: Side) -> tuple[int, float]:
        """Return the row of a side's signal, and its sign."""
        return self.rows[side[1]], SIGNS[side[0]]

    def ranked(self, side: Side) -> list[Candidate]:
        """Return one side's best candidate from each origin, the worst case first."""
        known = self._candidates[side]
        known |= {origin: x.candidate(origin) for origin, x in known.items() if isinstance(x, Peak)}
        return sorted((x for x in known.values() if isinstance(x, Candidate)), key=lambda x: -x.deviation)

    def candidates(self) -> dict[Side, Candidate]:
        """Return the worst history for each side that has one."""
        best = {side: max(x.items(), key=lambda pair: pair[1].deviation) for side, x in self._candidates.items() if x}
        return {side: x.candidate(origin) if isinstance(x, Peak) else x for side, (origin, x) in best.items()}

    def is_open(self, side: Side) -> bool:
        """Say whether a side matters, and is not yet known to break its limit."""
        return bool(np.isfinite(self.margins[side]) and self.deviation[side] < (self.margins[side] or np.inf))

    def far_broken(self, side: Side | None = None) -> bool:
        """Say whether this side's limit, or any, is so far broken that a longer search cannot change the verdict."""
        broken = (self.deviation > self.settings.far_broken * self.margins) & (self.margins > 0)
        return bool(broken.any() if side is None else broken[side]) and not self._approximate_only(broken, side)

    def _approximate_only(self, broken: Array, side: Side | None) -> bool:
        """Say whether the true dead time spares a limit that its approximation breaks. Each side is run once."""
        if self.exact or not self.point.loop.delayed:
            return False
        side = side or all_sides(len(self.rows))[int(broken.argmax())]
        if side not in self._spared:
            exact = Incumbents(self.point, self.rows, self.margins, exact=True)
            try:
                exact.run(self.ranked(side)[0].waveform, "")
                self._spared[side] = not exact.far_broken(side)
            except SimulationError:
                self._spared[side] = True
        return self._spared[side]

    def is_long(self, waveform: Waveform) -> bool:
        """Say whether a history is too long for its gradient."""
        return len(waveform.start) > self.settings.longest_ascent

    def keep(self, side: Side, candidate: Candidate) -> None:
        """Add a candidate whose deviation was measured by a run."""
        known = self._candidates[side].get(candidate.origin)
        if known is None or candidate.deviation > known.deviation:
            self._candidates[side][candidate.origin] = candidate

    def run(self, waveform: Waveform, origin: str) -> Run:
        """Run one history, and note what it does to every side at any time."""
        self.tried[origin] += 1
        return self._note(waveform, self._run(with_looks(self.point, waveform), ROUGH / 3), origin)

    def ascend(self, side: Side, start: Waveform, to_beat: float = 0.0) -> float:
        """Improve a history for one side, and return the deviation that it reaches."""
        self.tried["gradient climb"] += 1
        waveform, deviation = ascend(self.point, start, *self.aim(side), self.settings.steps, to_beat)
        self.keep(side, Candidate(deviation, waveform, "gradient climb"))
        return deviation

    def refine(self, side: Side, *, ascending: bool = False) -> None:
        """Refine the peak of one side's worst history, after `ascending` from it if asked.

        The peak may come before or after the end of the history, or between two samples. If so, ascend from there.
        """
        for _ in range(4):
            if not self._candidates[side] or self.is_long((best := self.ranked(side)[0]).waveform) or best.cycle:
                return
            if ascending:
                self.ascend(side, self.with_lead_in(best.waveform))
            before, ascending = self.ranked(side)[0], True
            self.refine_peak(side, before.waveform, before.origin)
            if self.deviation[side] <= before.deviation + self.settings.refinement_gain * abs(before.deviation):
                return

    def try_last_moves(self, side: Side) -> None:
        """Move the held disturbances once more after one side's worst history, and ascend if that gains."""
        if not self._candidates[side] or self.is_long((best := self.ranked(side)[0]).waveform) or best.cycle:
            return
        for waveform in with_last_moves(self.point.items, best.waveform, self.point.quickest):
            self.run(waveform.until(min(waveform.duration, self.until)), "last move of a held disturbance")
        if self.deviation[side] > (1 + self.settings.horizon_gain) * best.deviation:
            self.refine(side, ascending=True)

    def refine_peak(self, side: Side, waveform: Waveform, origin: str) -> None:
        """Run on past the end at tight tolerance, and zoom in on the highest sample."""
        self.tried["close look between samples"] += 1
        point = self.point
        beyond = max(point.linear.horizon / 12, point.linear.period, *(item.hold or 0 for item in point.items))
        waveform = waveform.until(min(waveform.duration + beyond, self.until))
        if self.exact:
            run = self._run(waveform, TIGHT)
        else:
            rounds = 1 if point.loop.compiled else 2
            run = refine_peaks(point, with_looks(point, waveform), point.state, [self.aim(side)], TIGHT, rounds, 1)
        self._note(waveform, run, origin)

    def with_lead_in(self, waveform: Waveform, duration: float = 0.0) -> Waveform:
        """Return the history after a wait that an ascent can use, up to `duration` or the loop's memory in all."""
        missing = (duration or excitations.memory(self.point)) - waveform.duration
        if self.unit is None or missing <= 0 or np.isfinite(self.until):
            return waveform
        return waveform.delayed(admissible.in_step(missing, self.unit), self.point.disturbances)

    def failure(self, error: OperatingError) -> Failure:
        """Return what an error shows. A history that diverges is run again, and cut where it has made its point."""
        if not isinstance(error, DivergenceError):
            return Failure.of(error)
        if isinstance(error, StillRisingError):
            return Failure(str(error), error.waveform, conclusive=False)
        waveform, level = error.waveform, error.level if isinstance(error, UnsettledError) else None
        run, diverged = self._as_far_as_it_goes(waveform)
        if not len(run.end):
            return Failure(str(error), waveform, level=level)
        moved = np.array(SIGNS)[:, None] * (run.end[:, None, self.rows] - self.point.nominal[self.rows])
        past = np.flatnonzero(((moved > 2 * self.margins) & (self.margins > 0)).any(axis=(1, 2)))
        last = past[0] + 1 if len(past) else max(len(run.end) - diverged, 1)
        self._note(waveform, run.part(0, last), "breakdown")
        if diverged or isinstance(error, UnsettledError):
            # Where no limit has broken by then, only the failure itself makes the point.
            shown = not diverged or ((moved[:last] > self.margins) & (self.margins > 0)).any()
            return Failure(str(error), waveform.until(run.times[last]).merged() if shown else waveform, level=level)
        return Failure(f"{error} At a tighter tolerance it does not.", waveform, conclusive=False)

    def _as_far_as_it_goes(self, waveform: Waveform) -> tuple[Run, bool]:
        """Return a close run, with more and more instants where it diverges, and whether it does."""
        grid = dense(self.point, waveform).split(np.linspace(0, waveform.duration, 400))
        for _ in range(1 if self.exact else 4):
            try:
                return self._run(grid, WORKING / 10), False
            except DivergenceError as error:
                if error.partial is None:
                    raise
                run = error.partial
            following = grid.times[np.searchsorted(grid.times, run.times[-1], side="right")]
            grid = grid.split(np.linspace(run.times[-1], following, 20))
        return run, True

    def _run(self, waveform: Waveform, tolerance: float) -> Run:
        return (replay if self.exact else simulate)(self.point, waveform, tolerance, None, self.rows)

    def _note(self, waveform: Waveform, run: Run, origin: str) -> Run:
        moved = interleave(run.start[:, self.rows], run.end[:, self.rows])[::-1] - self.point.nominal[self.rows]
        latest = moved.argmin(axis=0).tolist(), moved.argmax(axis=0).tolist()
        for (side, column), known in self._candidates.items():
            reached = SIGNS[side] * moved.item(index := latest[side][column], column)
            if origin not in known or reached > known[origin].deviation:
                known[origin] = Peak(reached, waveform, time_of(run, len(moved) - 1 - index, self.point.quickest))
        return run
