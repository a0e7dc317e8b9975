"""Envelopes from LMI bounds on identified polytopes (Ricardez-Sandoval 2008, chapter 3)."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field

import numpy as np

from robustdc import lmi
from robustdc._values import Array
from robustdc.envelopes import experiment
from robustdc.envelopes.base import Evaluation
from robustdc.envelopes.pointwise import Deviations, PointwiseEnvelope
from robustdc.errors import SolverError
from robustdc.identification import UncertainStateSpace, fit_state_space, validate
from robustdc.simulation.operating import OperatingPoint
from robustdc.worst_case.linear import LinearWorstCase

_log = logging.getLogger(__name__)
_SETTLING_SAMPLES = 30
_LEAST_SAMPLES = 127
#: An earlier design's choices are dropped once the settling time, or the samples it takes, differ by this factor.
_MISFIT = 2.0
#: Where identifying and certifying a pair moves its signal's envelope by less than this share from the linearisation's,
#: its slopes are those of the linearisation.
_AS_LINEAR = 0.01


@dataclass(frozen=True, eq=False)
class Fits:
    """The length of the record, the settling time that it suited, and the order for each disturbance and signal.

    `offsets` holds, for each pair whose gain hardly differs from the linearisation's, that difference.
    """

    samples: int
    settling: float
    orders: dict[tuple[int, int], int]
    offsets: dict[tuple[int, int], float] = field(default_factory=dict)


@dataclass(frozen=True)
class LyapunovEnvelope(PointwiseEnvelope[Fits]):
    """Adds over the disturbances `multiple * gain * amplitude`, with one identified polytope for each pair.

    The gain is the peak gain if `peak` is set. Otherwise it is the RMS gain, and the product is a rule of thumb.
    """

    peak: bool
    multiple: float
    order: int | None
    sigmas: float
    dt: float | None
    solver: str
    estimator: str = "output-error"
    has_surrogate = True

    def surrogate(self, point: OperatingPoint, rows: Array) -> Array:
        if self.peak:
            return self.multiple * LinearWorstCase(point, rows).deviation.max(axis=0) * np.ones((2, 1))
        return np.asarray(self.multiple * _rms_gains(point, rows) @ _amplitudes(point) * np.ones((2, 1)))

    def deviations(
        self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Evaluation[Fits] | None
    ) -> Deviations[Fits]:
        """Keep the record's length and the models' orders, since a change in either makes the bound jump."""
        return self._identified(point, rows, wanted, earlier.choices if earlier else None, nearby=False)

    def nearby(self, point: OperatingPoint, rows: Array, wanted: Array, near: Evaluation[Fits]) -> Deviations[Fits]:
        return self._identified(point, rows, wanted, near.choices, nearby=True)

    def _identified(
        self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Fits | None, *, nearby: bool
    ) -> Deviations[Fits]:
        deviation, columns = self.surrogate(point, rows), np.flatnonzero(wanted.any(axis=0))
        if not len(columns):
            return Deviations(deviation)
        worst = LinearWorstCase(point, rows)
        dt = experiment.sample_time(worst, _SETTLING_SAMPLES, resolve_ringing=True)
        dt = experiment.allowed_sample_time(worst, self.dt) if self.dt else dt
        samples, settling = experiment.record_length(worst, dt, _LEAST_SAMPLES), experiment.settling_time(worst)
        orders: dict[tuple[int, int], int] = {}
        misfit = np.inf if nearby else _MISFIT
        if earlier and all(
            1 / misfit <= change <= misfit for change in (samples / earlier.samples, settling / earlier.settling)
        ):
            samples, settling, orders = earlier.samples, earlier.settling, earlier.orders
        linear = np.abs(worst.responses[-1].weights).sum(axis=0) if self.peak else _rms_gains(point, rows)
        amplitudes, gains, chosen = _amplitudes(point), np.zeros_like(linear), dict(orders) if nearby else {}
        known = earlier.offsets if nearby and earlier else {}
        for channel in np.flatnonzero(amplitudes).tolist():
            record = None
            for column in columns.tolist():
                if (pair := (channel, column)) in known:
                    gains[column, channel] = linear[column, channel] + known[pair]
                    continue
                record = record or experiment.excite(point, rows, dt, samples, only=channel)
                data = record.inputs[:, channel], record.outputs[:, column]
                gains[column, channel], chosen[pair] = self._gain(*data, dt, orders.get(pair, self.order))
        deviation[:, columns] = self.multiple * (gains @ amplitudes)[columns]
        slight = np.abs(gains - linear) * amplitudes < _AS_LINEAR * (gains @ amplitudes)[:, None]
        offsets = {pair: float((gains - linear).T[pair]) for pair in chosen if slight.T[pair]}
        return Deviations(deviation, Fits(samples, settling, chosen, offsets))

    def _gain(self, u: Array, y: Array, dt: float, order: int | None) -> tuple[float, int]:
        """Return the gain and the order that gave it, lowering the order until the polytope has a certificate."""
        model = self._fitted(u, y, dt, order)
        while not math.isfinite(gain := self._certified(model)):
            model = self._fitted(u, y, dt, model.order - 1)
        # A bound below the gain that the nonlinear run showed is widened until it is not. The least widening that
        # suffices gives just that gain, so there is no need to solve for it.
        seen = float(np.abs(y).max() / np.abs(u).max() if self.peak else validate(model, u, y).rms_gain[0])
        return max(gain, seen), model.order

    def _fitted(self, u: Array, y: Array, dt: float, order: int | None) -> UncertainStateSpace:
        try:
            return fit_state_space(u, y, dt=dt, order=order, sigmas=self.sigmas, estimator=self.estimator)
        except SolverError:  # the subspace method has no model of this order
            if not order:
                raise
            return self._fitted(u, y, dt, order - 1)

    def _certified(self, model: UncertainStateSpace) -> float:
        try:
            if self.peak:
                return lmi.peak_gain(model.vertices, solver=self.solver, search=False).upper
            return lmi.gamma(model.vertices, solver=self.solver).upper
        except SolverError as error:  # unlike an infeasible LMI, this says nothing of the model
            _log.info("The LMI of order %d was not solved: %s", model.order, error)
            if not model.order:
                raise
            return math.inf


def _rms_gains(point: OperatingPoint, rows: Array) -> Array:
    """Return the largest frequency responses of the linearisation, shaped (signals, disturbances)."""
    linear = point.linear
    speeds = np.geomspace(np.abs(linear.poles).min() / 10, np.abs(linear.poles).max() * 10, 150)
    rates = 1j * np.concatenate([[0], speeds, np.abs(linear.poles.imag)])
    return np.asarray(np.abs(linear.C[rows] @ linear.state_response(rates, linear.B) + linear.D[rows]).max(axis=0))


def _amplitudes(point: OperatingPoint) -> Array:
    items = point.items
    return np.array([max(item.high - item.nominal, item.nominal - item.low) for item in items])
