"""Rough runs of a train of pulses in any scenario, each read for every aim that an evolutionary search may have."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError, OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.model.structure import Kind
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import SIGNS, deviations_of, time_statistics
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.profiles import instants_for_means, run_profiles
from robustdc.simulation.runs import ROUGH, DivergenceError, Run, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.pulses import Train
from robustdc.worst_case.settings import settings_for

_TOLERANCE = 10 * ROUGH
#: Where a segment is read, as shares of its length: each of the latest, and each of very few.
_LOOKS, _CLOSE_LOOKS = np.array([0.06, 0.2, 0.35, 0.5, 0.65, 0.82]), np.geomspace(2e-3, 0.9, 30)
_LOOKED_INTO, _VERY_FEW = 200, 4
#: The weight of a threshold's mean argument beside its peak, so that staying there beats passing by.
_STAYING = 0.1
_UNDEFINED = 1e100


class BreakdownError(Exception):
    """The loop fails in a scenario: under this history, or with none."""

    def __init__(self, scenario: Scenario, waveform: Waveform | None) -> None:
        super().__init__()
        self.scenario, self.waveform = scenario, waveform


@dataclass(frozen=True, eq=False)
class Trial:
    """A train, or None for the given profiles, and how far it takes each aim in a run of this length."""

    scenario: Scenario
    train: Train | None
    length: float
    values: Array
    #: The same within its first two cycles, and within its first half.
    early: Array
    halfway: Array


class Trials:
    """Makes trials, and raises `BreakdownError`. Their aims are, in this order:

    - the `targets`, which index `Specification.scores`, less their values with the nominal disturbances and parameters;
    - the `thresholds`, as shares of the way there;
    - each state's fall and rise, in units of about how far the linearisation moves it.
    """

    def __init__(self, compiled: CompiledProblem, design: Mapping[str, float]) -> None:
        self._compiled, self._design, spec = compiled, design, compiled.spec
        self.nominal = point = self.point(compiled.uncertainty.nominal())
        self.settings = settings_for(point.loop)
        margins = spec.margins(point.nominal).ravel()
        self._sides = np.flatnonzero(np.isfinite(margins) | (not (np.isfinite(margins).any() or spec.run_reads)))
        self._whole_runs = list(spec.run_reads)
        self.targets = [*(1 + len(spec.limits) + self._sides).tolist(), *self._whole_runs]
        progress = point.loop.kinks.progress(
            point.state, point.disturbances, point.parameters, static=True, exponents=False
        )
        self._progress = progress[0] if progress else None
        self._arguments = np.flatnonzero(~progress[1] if progress else [])
        self.thresholds = range(len(self.targets), len(self.targets) + len(self._arguments))
        self.states = range(self.thresholds.stop, self.thresholds.stop + 2 * len(point.state))
        #: How many runs have been made, and of how many segments in all.
        self.runs = self.segments = 0
        self._allowed = 0.0
        #: What the values of the targets are counted from.
        self.origin = np.outer(SIGNS, point.nominal[spec.rows]).ravel()[self._sides]
        self.origin = np.append(self.origin, np.zeros(len(self._whole_runs)))
        if self._whole_runs:
            rest = None if compiled.structure.kind is Kind.PROFILE else Train.at_rest(point)
            usual = self.run(compiled.uncertainty.nominal(), rest, compiled.structure.duration).values
            self.origin[len(self._sides) :] = np.nan_to_num(usual[len(self._sides) : len(self.targets)], posinf=0)
        #: The values at which their limits break: infinite without one, and zero where a constraint reads them.
        limits = np.append(
            (np.array(SIGNS)[:, None] * spec.bounds).ravel()[self._sides],
            [0 if x else np.inf for x in self._whole_runs],
        )
        self.margins = limits - self.origin
        for side, column in {x for limit in spec.limits if limit.column is None for x in limit.reads}:
            self.margins[self._sides.searchsorted(side * len(spec.rows) + column)] = 0

    def allow(self, share: float) -> None:
        """Give what follows this share of the search's work, on top of what earlier parts have left."""
        self._allowed = max(self._allowed, self.segments) + share * self.settings.evolved_segments

    @property
    def spent(self) -> bool:
        """Whether the work that was allowed is used up."""
        return self.segments > self._allowed

    def point(self, scenario: Scenario) -> OperatingPoint:
        """Return the point from which the runs of a scenario start."""
        try:
            return self._compiled.operating_point(self._design, scenario)
        except OperatingError:
            raise BreakdownError(scenario, None) from None

    def history(self, trial: Trial) -> Waveform | None:
        """Return the history of a trial, unless the profiles are given."""
        return trial.train.history(self.nominal.items, trial.length) if trial.train else None

    def run(self, scenario: Scenario, train: Train | None, length: float) -> Trial:
        """Return the trial of a train in a scenario."""
        point, spec = self.point(scenario), self._compiled.spec
        try:
            run, waveform, corners = self._run(point, train, length)
        except OperatingError:
            shown = train.history(point.items, length) if train else None
            raise BreakdownError(scenario, shown) from None
        self.runs, self.segments = self.runs + 1, self.segments + len(waveform.start) + len(run.end) // 8
        signals, states = run.end[:, spec.rows], (run.states - point.state) / self.nominal.scale
        sides = np.hstack([-signals, signals])[:, self._sides] - self.origin[: len(self._sides)]
        table = np.hstack([sides, self._towards_thresholds(point, run, waveform), -states, states])
        ends = 1 + run.times[1:-1].searchsorted([2.01 * train.swing if train else 0, length / 2], side="right")
        values, early, halfway = (table[:end].max(axis=0) for end in (len(table), *ends))
        if self._whole_runs:
            scores = self._scores(point, run, corners) - self.origin[len(self._sides) :]
            scores = scores.clip(-_UNDEFINED, _UNDEFINED)
            values, early, halfway = (
                np.insert(x, len(self._sides), y) for x, y in ((values, scores), (early, 0 * scores), (halfway, scores))
            )
        return Trial(scenario, train, length, values, early, halfway)

    def _run(self, point: OperatingPoint, train: Train | None, length: float) -> tuple[Run, Waveform, Array]:
        if train is None:
            try:
                return run_profiles(point, self._compiled.spec.rows, ROUGH)
            except DivergenceError:  # the approximation of a dead time may be to blame
                return run_profiles(point, self._compiled.spec.rows, ROUGH, exact=True)
        waveform = train.history(point.items, length)
        if len(self._compiled.spec.averaged):
            grid = waveform.split(instants_for_means(point, waveform.times))
        else:
            looks = _CLOSE_LOOKS if len(waveform.start) <= _VERY_FEW else _LOOKS
            starts, lengths = waveform.times[:-1][-_LOOKED_INTO:], waveform.lengths[-_LOOKED_INTO:]
            grid = waveform.split((starts[:, None] + lengths[:, None] * looks).ravel())
        try:
            return simulate(point, grid, _TOLERANCE), waveform, waveform.times
        except DivergenceError:  # the loose tolerance may be to blame, or that approximation
            return replay(point, grid, ROUGH / 3), waveform, waveform.times

    def _scores(self, point: OperatingPoint, run: Run, corners: Array) -> Array:
        """Return the scores that read a whole run. A user's function need not be defined for a part of one."""
        spec, signals = self._compiled.spec, run.end[:, self._compiled.spec.rows]
        deviation = deviations_of(point, spec.rows, np.array([signals.min(axis=0), signals.max(axis=0)]))
        try:
            return np.asarray(
                spec.scores(Ranges.about(point, deviation, time_statistics(run, corners)))[self._whole_runs]
            )
        except ModelError:
            if run.times[-1] > 0.999 * self._compiled.structure.duration:
                raise
            return np.full(len(self._whole_runs), -np.inf)

    def _towards_thresholds(self, point: OperatingPoint, run: Run, waveform: Waveform) -> Array:
        if self._progress is None or not len(self.thresholds):
            return np.empty((len(run.end), 0))
        shares = self._progress.many(run.states, waveform.on(run.times).end, point.parameters)[:, self._arguments]
        shares = np.nan_to_num(shares, posinf=0, neginf=0)
        mean = np.diff(run.times) @ shares.clip(0, 1) / run.times[-1]
        return np.asarray(shares * (1 - _STAYING * (1 - mean)))
