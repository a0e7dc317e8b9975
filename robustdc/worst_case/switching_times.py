"""Switching-time optimisation: move the instants at which the disturbances switch, and their levels.

Where a valve saturates, the worst case sits on a narrow ridge along which every earlier switch has to move together.
A quasi-Newton method on the durations follows such a ridge in tens of runs, where `ascend` would creep.
"""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import WORKING, DivergenceError
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.settings import settings_for
from robustdc.worst_case.switching import SwitchingSequence, Timeline

_SLIGHT = 0.1  # a smaller change of level costs the integrator as much as a full switch, and gains little
#: Each dwell is seen in this many parts, and one that promises this share of the deviation may become a pulse.
_PARTS, _WORTH_A_PULSE = 6, 3e-3
_PACE = 5  # the pace is judged over this many runs


@dataclass(frozen=True, eq=False)
class LocalMaximum:
    """A sequence with the deviation at its end, and that deviation's derivative by each parameter if it is known."""

    sequence: SwitchingSequence
    deviation: float
    slopes: Array | None = None
    #: Whether its optimisation ended for want of gain, and not of runs.
    settled: bool = False


class SequenceRun:
    """One run of a sequence, at a loose tolerance. Raises `DivergenceError` if the plant does not survive it."""

    def __init__(self, point: OperatingPoint, sequence: SwitchingSequence, row: int, sign: float) -> None:
        self.sequence, self._row, self._sign = sequence, row, sign
        self._timeline = _laid_out(point, sequence)
        self._taped = _recorded(point, self._timeline.waveform)
        self.deviation = float(sign * (self._taped.final[row] - point.nominal[row]))

    def gradient(self) -> list[Array]:
        """Return the derivatives of the deviation, in the shape of the sequence's dwells."""
        return self._timeline.slopes(self._timeline.waveform.times, self._sign * self._taped.gradient(self._row))

    def outcome(self) -> LocalMaximum:
        """Return the outcome as plain data."""
        slopes = self._taped.by_parameters(self._row)
        known = slopes is not None and np.isfinite(slopes).all()
        return LocalMaximum(self.sequence.tidied(), self.deviation, self._sign * np.asarray(slopes) if known else None)


def waveform_of(point: OperatingPoint, sequence: SwitchingSequence) -> Waveform:
    """Return the admissible history that a sequence stands for."""
    return _laid_out(point, sequence).waveform.merged()


def optimise_switching(
    point: OperatingPoint, sequence: SwitchingSequence, row: int, sign: float, runs: int, to_beat: float = 0.0
) -> LocalMaximum:
    """Return the highest maximum that at most `runs` runs reach from `sequence`.

    It is given up once its pace cannot bring it to the deviation `to_beat`.
    """
    if runs == 1:
        return SequenceRun(point, sequence, row, sign).outcome()
    divided = SwitchingSequence(
        tuple(np.repeat(rows / [_PARTS, 1], _PARTS, axis=0) for rows in sequence.tidied(_SLIGHT).dwells), sequence.end
    )
    best = first = SequenceRun(point, divided, row, sign)
    settings = settings_for(point.loop)
    channels = [
        _variables(*pair, first.deviation, settings.forgotten)
        for pair in zip(divided.dwells, first.gradient(), strict=True)
    ]
    dwells, gradient = (np.vstack(arrays) for arrays in zip(*channels, strict=True))
    cuts, weights = np.cumsum([len(rows) for rows, _ in channels])[:-1], np.abs(gradient[:, 1])
    if not weights.sum() > 0:
        return best.outcome()
    units, reached = _units(dwells[:, 0], weights, cuts), [first.deviation]

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best
        trial, uphill = first, gradient
        if not np.allclose(x, (dwells / units).ravel(), rtol=1e-12, atol=0):
            gain = reached[-1] - reached[-1 - _PACE] if len(reached) > _PACE else np.inf
            hopeless = reached[-1] + gain * (runs - len(reached)) / _PACE < to_beat
            if len(reached) >= runs or hopeless or gain < settings.sequence_gain * abs(reached[-1]):
                raise StopIteration
            moved = SwitchingSequence(tuple(np.split(x.reshape(-1, 2) * units, cuts)), sequence.end)
            trial = SequenceRun(point, moved, row, sign)
            best, uphill = max(best, trial, key=lambda item: item.deviation), np.vstack(trial.gradient())
            reached.append(best.deviation)
        return -10 * trial.deviation / weights.sum(), -10 * (uphill * units).ravel() / weights.sum()

    # With every variable bounded, the first step is the gradient itself, which these units make about the right length.
    most = np.column_stack([np.maximum(2 * dwells[:, 0], excitations.memory(point)), np.ones(len(dwells))])
    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            objective,
            (dwells / units).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, (most / units).ravel()),
            options={"maxfun": runs, "maxcor": 30, "ftol": 1e-6},
        )
    return dataclasses.replace(best.outcome(), settled=len(reached) < runs)


def _recorded(point: OperatingPoint, waveform: Waveform) -> TapedRun:
    try:
        return TapedRun(point, waveform, settings_for(point.loop).sequence_tolerance)
    except DivergenceError:  # the loose tolerance may be to blame
        return TapedRun(point, waveform, WORKING)


def _variables(rows: Array, slopes: Array, deviation: float, forgotten: float) -> tuple[Array, Array]:
    """Join the `_PARTS` of each dwell of one disturbance again, with their slopes, and drop the forgotten past.

    An inner part that would gain from another level is kept apart, so that a new pulse can grow there.
    """
    index, promise = np.arange(len(rows)) % _PARTS, slopes[:, 1] * ((slopes[:, 1] > 0) - rows[:, 1])
    apart = np.sign(slopes[:, 1]) * ((promise > _WORTH_A_PULSE * abs(deviation)) & (index > 0) & (index < _PARTS - 1))
    firsts = np.flatnonzero((index == 0) | (np.diff(apart, prepend=0) != 0))
    older = np.cumsum(np.abs(slopes[::-1, 1]))[::-1]
    kept = np.append(True, older[firsts[:-1]] > forgotten * abs(deviation))
    dwells = np.column_stack([np.add.reduceat(rows[:, 0], firsts), rows[firsts, 1]])
    return dwells[kept], np.column_stack([slopes[firsts, 0], np.add.reduceat(slopes[:, 1], firsts)])[kept]


def _laid_out(point: OperatingPoint, sequence: SwitchingSequence) -> Timeline:
    cycle = point.loop.cycle and admissible.common_unit(point.items, point.loop.cycle)
    return Timeline(sequence, point.items, point.quickest, cycle or 0.0)


def _units(durations: Array, weights: Array, cuts: Array) -> Array:
    """Return for each duration and level a change that bends the deviation about equally.

    A duration moves every earlier switch, so its curvature grows with their weight.
    """
    weights = weights + 1e-3 * weights.sum()
    typical = np.average(durations, weights=weights) or 1.0
    older = np.concatenate([np.cumsum(x[::-1])[::-1] for x in np.split(weights, cuts)]) / weights.sum()
    lengths = np.sqrt(typical * np.minimum(durations + typical / 200, typical) / older) / 6
    return np.column_stack([lengths, 0.25 * np.sqrt(typical / np.clip(durations, typical / 6, typical) / older)])
