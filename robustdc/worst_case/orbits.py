"""The periodic steady state under one cycle of the disturbances, and the cycle that takes a signal furthest."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.periodic import monodromy, periodic_state
from robustdc.simulation.runs import WORKING, DivergenceError
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible
from robustdc.worst_case.frank_wolfe import frank_wolfe, gridded

_CELLS = 48  # of a cycle
_ACCURACY = 2e-5


class Orbit:
    """The periodic steady state under one cycle, as an `Attempt` at one signal's value at the end of the cycle."""

    def __init__(
        self, point: OperatingPoint, row: int, sign: float, cycle: Waveform, near: Array | None = None
    ) -> None:
        self.waveform, self._point, self._row, self._sign = cycle, point, row, sign
        self._on_grid = gridded(point, cycle).split(_grid(point, cycle.duration))
        self.state = periodic_state(point, cycle, WORKING, near, _ACCURACY)
        self._run = TapedRun(point, self._on_grid, WORKING, self.state)
        self.value = float(sign * (self._run.final[row] - point.nominal[row]))

    @cached_property
    def _monodromy(self) -> Array:
        return monodromy(self._point, self._run)

    @property
    def multiplier(self) -> float:
        """The size of the largest Floquet multiplier."""
        return float(np.abs(np.linalg.eigvals(self._monodromy)).max())

    def gradient(self) -> tuple[Waveform, Array]:
        scale = self._point.scale
        feedback = np.linalg.pinv(np.eye(len(scale)) - self._monodromy, rcond=1e-13) * scale[:, None] / scale
        return self._on_grid, self._sign * self._run.gradient(self._row, feedback)


def optimise_cycle(
    point: OperatingPoint, row: int, sign: float, cycle: Waveform, near: Array | None, steps: int, to_beat: float = 0.0
) -> Orbit:
    """Return the orbit that improving a cycle's shape and its period in turn leads to.

    Raises `DivergenceError` with a cycle that has no orbit nearby.
    """

    def attempt(waveform: Waveform) -> Orbit:
        try:
            return Orbit(point, row, sign, waveform, near)
        except (SimulationError, np.linalg.LinAlgError) as error:
            raise DivergenceError(str(error), waveform) from None

    best, factor = attempt(cycle), 1.3
    for _ in range(steps):
        before, near = best.value, best.state
        best = frank_wolfe(point, best, attempt, 4, cyclic=True)
        near, period = best.state, best.waveform.duration
        others = [attempt(fitted(point, best.waveform, period * x)) for x in (factor, 1 / factor)]
        if max(others[0].value, others[1].value) > best.value:
            best = max(others, key=lambda orbit: orbit.value)
        else:
            factor **= 0.4
        gain = best.value - before
        if (gain < 1e-4 * abs(best.value) and factor < 1.02) or best.value + 5 * gain < to_beat:
            break
    return best


def fitted(point: OperatingPoint, cycle: Waveform, period: float) -> Waveform:
    """Return an admissible cycle of about this shape and period. It lasts a whole number of holds and samples."""
    unit = admissible.common_unit(point.items, point.linear.period) or 0.0
    if unit and period < 0.75 * unit:
        count = round(unit / period)
        cycle = cycle.stretched(unit / count / cycle.duration).repeated(count)
    else:
        cycle = cycle.stretched((max(round(period / unit), 1) * unit if unit else period) / cycle.duration)
    channels = [cycle.channel(index) for index in range(len(point.items))]
    for index, item in enumerate(point.items):
        if item.hold or item.rate:
            times = admissible.with_holds(np.linspace(0, cycle.duration, _CELLS + 1), [item])
            middles = (times[:-1] + times[1:]) / 2
            instants, values = channels[index].table()
            levels = np.interp(middles, instants, values[:, 0])
            weights = (levels - (levels.min() + levels.max()) / 2 + 1e-6 * (levels - item.nominal)) * np.diff(times)
            limited = admissible.extreme(item, times, weights, cyclic=True) if item.rate else None
            channels[index] = limited or Waveform.steps(times, levels[:, None])
    return Waveform.stack(channels).merged()


def _grid(point: OperatingPoint, period: float) -> Array:
    return admissible.with_holds(np.linspace(0, period, _CELLS + 1), point.items)
