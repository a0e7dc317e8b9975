"""The skewed-mu envelope of a robust FIR model (Ricardez-Sandoval 2008, chapter 5)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc import ssv
from robustdc._values import Array
from robustdc.envelopes import admissible, experiment
from robustdc.envelopes.base import SIGNS, Envelope, Reach
from robustdc.envelopes.critical import LinearWorstCase
from robustdc.identification import fit_fir
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import simulate


@dataclass(frozen=True)
class MuEnvelope(Envelope):
    """Bounds a robust FIR model, and widens each side to cover its critical profile on the nonlinear plant.

    The nominal coefficients are the linearisation's, on its graded grid. One PRBS run at full amplitude shows how the
    plant departs from them; least squares fits that departure, and the intervals cover the fit and its errors.
    """

    lags: int
    sigmas: float
    dt: float | None
    solver: str
    guided = True

    def guide(self, point: OperatingPoint, rows: Array) -> Array:
        return LinearWorstCase(point, rows).deviation

    def reach(self, point: OperatingPoint, rows: Array, wanted: Array, frozen: Any = None) -> Reach:
        worst = LinearWorstCase(point, rows)
        deviation = worst.deviation.copy()
        if not wanted.any():
            return Reach(deviation)
        dt = experiment.allowed_sample_time(worst, self.dt) if self.dt else experiment.sample_time(worst, self.lags)
        widths = self._widths(worst, dt)
        for side, column in np.argwhere(wanted):
            run = simulate(point, worst.profile(side, column))
            replayed = (SIGNS[side] * (run.table()[1][:, rows[column]] - point.nominal[rows[column]])).max()
            deviation[side, column] = max(self._bound(worst, widths[column], side, column), replayed)
        return Reach(deviation)

    def _widths(self, worst: LinearWorstCase, dt: float) -> Array:
        """Return the summed half-widths of the coefficients' intervals, shaped (signals, disturbances)."""
        moving = np.array([item.high > item.low for item in worst.items])
        record = experiment.excite(worst.point, worst.rows, dt, 5 * self.lags * len(moving))
        departure = record.outputs - record.linear_outputs(worst.point, worst.rows)
        model = fit_fir(record.inputs[:, moving], departure, self.lags, dt=dt, sigmas=self.sigmas)
        widths = worst.tail.copy()
        widths[:, moving] += (np.abs(model.coefficients) + model.uncertainty).sum(axis=2)
        return widths

    def _bound(self, worst: LinearWorstCase, widths: Array, side: int, column: int) -> float:
        response, bound = worst.response(side, column), 0.0
        for item, h, width in zip(worst.items, response.weights[:, column].T, widths, strict=True):
            h = np.add.reduceat(h, admissible.moves(item, response.times))
            # Neighbouring cells of one sign share their worst value, so merging them loses nothing.
            h = np.add.reduceat(h, np.flatnonzero(np.append(True, np.diff(h < 0))))
            shares = (np.abs(h) + 1e-300) / (np.abs(h) + 1e-300).sum()
            radius, offset = (item.high - item.low) / 2, (item.high + item.low) / 2 - item.nominal
            bound += ssv.fir_worst_case(h[::-1], (width * shares)[::-1], radius, solver=self.solver).upper
            bound += SIGNS[side] * h.sum() * offset + width * abs(offset)
        return bound
