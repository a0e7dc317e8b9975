"""Instants close enough for the mean of a signal over a run, by adaptive quadrature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import Run
from robustdc.simulation.waveform import Waveform

_SHARES = np.arange(1, 4) / 4
#: The error of plain trapezoids, as a share of the area between a signal and its median. What is left once the cells
#: are split, and corrected for curvature, is some twenty times less. The second is accepted if the budget runs out.
_ERROR, _TOLERABLE = 2e-3, 1e-2
#: A cell is also split where any signal leaves its chord by this share of its change there, and that of its range.
_SUDDEN, _VISIBLE = 0.3, 1e-3
_ROUNDS, _NUMBERS = 8, 8_000_000


def resolving_means(
    point: OperatingPoint, run: Run, waveform: Waveform, rerun: Callable[[Waveform], Run], rows: Array
) -> Run:
    """Return the run again, with its cells split until the means of signals `rows` have settled.

    A burst can lie between the instants at which a signal is read, as a valve's speed does after a sample. It then
    shows only as a sudden change in another signal, so those are followed too. So is each threshold of a timer.
    """
    cells = np.arange(len(run.end) * bool(len(rows)))
    for done in range(1, _ROUNDS + 1):
        if not len(cells):
            break
        lengths = np.diff(run.times)
        inner = run.times[cells, None] + lengths[cells, None] * _SHARES
        finer = rerun(waveform.split(np.append(run.times, inner)))
        start, change = run.start[cells, None], (run.end - run.start)[cells, None]
        read = finer.at(inner.ravel()).reshape(*inner.shape, -1)
        off = np.abs(read - start - change * _SHARES[:, None]).max(axis=1)
        noise = 1e-7 * np.abs(finer.end).max(axis=0) + 1e-300
        area = np.diff(finer.times) @ np.abs(finer.end - np.median(finer.end, axis=0))[:, rows]
        errors = (lengths[cells, None] * off[:, rows] / (area + finer.times[-1] * noise[rows])).max(axis=1)
        sudden = off > np.maximum(_SUDDEN * np.abs(change[:, 0]), _VISIBLE * np.ptp(finer.end, axis=0) + noise)
        rough = (errors > _ERROR / len(lengths)) & (errors.sum() > _ERROR)
        parents = cells[rough | sudden.any(axis=1) | _switching(point, run, waveform)[cells]]
        middles = (finer.times[:-1] + finer.times[1:]) / 2
        run, cells = finer, np.flatnonzero(np.isin(np.searchsorted(run.times, middles) - 1, parents))
        if done == _ROUNDS or (len(run.end) + len(_SHARES) * len(cells)) * run.end.shape[1] > _NUMBERS:
            if errors.sum() > 4 * _TOLERABLE:
                raise SimulationError("a mean or an integral does not settle as the run is read more closely.")
            break
    return run


def _switching(point: OperatingPoint, run: Run, waveform: Waveform) -> Array:
    """Return for each cell whether a timer may switch in it. A window between two readings shows in no other way."""
    if not (point.loop.timed or point.loop.phases):
        return np.zeros(len(run.end), dtype=bool)
    return np.append(False, point.loop.timer_switches(run.states, waveform.on(run.times).end, point.parameters))
