"""Cuts: counterexamples that are carried to other designs, where each gives a lower bound on the worst case."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.errors import SteadyStateError
from robustdc.evaluation import monte_carlo
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.extremes import SIGNS, Side, with_looks
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import WORKING, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import levels
from robustdc.worst_case.candidate import peak_of
from robustdc.worst_case.frank_wolfe import ascend, final_deviation
from robustdc.worst_case.orbits import Orbit, optimise_cycle
from robustdc.worst_case.runaway import RunawayCut
from robustdc.worst_case.settings import SearchSettings

_STEPS, _CYCLE_STEPS = 5, 2


@dataclass(frozen=True, eq=False)
class HistoryCut:
    """A history for one side, with the deviation that it reached last. It is multiplied by `factor` as a margin.

    A `cyclic` one is kept up for ever. A `fixed` one is never improved, and counts at whatever time it peaks.
    """

    side: Side
    waveform: Waveform
    cyclic: bool = False
    fixed: bool = False
    factor: float = 1.0
    value: float = 0.0

    def at(self, point: OperatingPoint, rows: Array, *, improving: bool) -> HistoryCut:
        """Return the cut measured at another design; if `improving`, after it has been adapted to it."""
        row, sign, waveform = rows[self.side[1]], SIGNS[self.side[0]], self.waveform
        if self.cyclic:
            waveform = (
                optimise_cycle(point, row, sign, waveform, None, _CYCLE_STEPS).waveform if improving else waveform
            )
            return dataclasses.replace(self, waveform=waveform, value=Orbit(point, row, sign, waveform).value)
        if improving or self.fixed:
            longer = waveform.until(waveform.duration + point.linear.horizon / 12)
            run = simulate(point, with_looks(point, longer), WORKING, None, rows)
            peak = peak_of(point, longer, run, row, self.side[0], "")
            if self.fixed:
                return dataclasses.replace(self, value=peak.deviation)
            # An early peak would lose the rest of the history for the designs to come.
            waveform = peak.waveform if peak.waveform.duration > 0.7 * waveform.duration else waveform
            if len(waveform.start) <= SearchSettings.longest_ascent:
                waveform = ascend(point, waveform, row, sign, _STEPS)[0]
        return dataclasses.replace(self, waveform=waveform, value=final_deviation(point, waveform, row, sign))


@dataclass(frozen=True, eq=False)
class LevelCut:
    """Held disturbances at which the loop must have the damping ratio `least`. `value` is the one that it had last."""

    level: Array
    least: float
    value: float = 0.0

    def at(self, point: OperatingPoint, rows: Array, *, improving: bool) -> LevelCut:
        """Return the cut measured at another design."""
        if (held := levels.continued(point, self.level)) is None:
            raise SteadyStateError("the steady state is lost on the way to a level at which it was unstable before.")
        # A real pole is measured against the nominal loop's slowest, so that it too crosses zero gradually.
        poles = held.linear.poles
        damping = float((-poles.real / np.maximum(np.abs(poles), np.abs(point.linear.poles).min())).min())
        return dataclasses.replace(
            self, value=min(damping, -self.least) if held.instability and damping > 0 else damping
        )


@dataclass(frozen=True, eq=False)
class DrawsCut:
    """Random draws that decided a quantile of one side, each read at its share of time.

    They stand for that quantile at other designs, after a `shift` that made their mean equal to it.
    """

    side: Side
    draws: Array
    shares: Array
    shift: float = 0.0
    value: float = 0.0
    factor = 1.0

    def at(self, compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, near: Array) -> DrawsCut:
        """Return the cut measured at another design."""
        point, (side, column) = compiled.operating_point(design, scenario, near), self.side
        sample = monte_carlo.run_batch(compiled, design, scenario, self.draws, point.state, 0, False)
        population = sample.populations(compiled)[side * len(compiled.spec.rows) + column]
        level = population.read(np.arange(len(self.draws)), self.shares).mean() + self.shift
        return dataclasses.replace(self, value=float(level - SIGNS[side] * point.nominal[compiled.spec.rows[column]]))


Cut = HistoryCut | DrawsCut | LevelCut | RunawayCut
#: The cuts whose value is a deviation. The others have one that must reach their `least`.
DeviationCut = HistoryCut | DrawsCut


def measure_cuts(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    scenario: Scenario,
    near: Array,
    cuts: Sequence[Cut],
    improving: bool,
) -> tuple[Cut, ...]:
    """Return the cuts of one scenario at a design."""
    point = compiled.operating_point(design, scenario, near)
    return tuple(
        cut.at(compiled, design, scenario, near)
        if isinstance(cut, DrawsCut)
        else cut.at(point, compiled.spec.rows, improving=improving)
        for cut in cuts
    )
