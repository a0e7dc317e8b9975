"""The envelope of the steady states alone: what a design that ignores transients sees (Mehta 2016, eq. 3.10)."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Evaluation
from robustdc.envelopes.pointwise import Deviations, PointwiseEnvelope
from robustdc.simulation.extremes import deviations_of
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.steady import steady_state

_ALL_CORNERS = 4


@dataclass(frozen=True)
class SteadyStateEnvelope(PointwiseEnvelope[None]):
    """The steady states at the corners of the disturbances' box or, without `corners`, at their nominal values only.

    With more than four disturbances, each goes to its ends alone.
    """

    corners: bool
    difference = 1e-4
    covers_runs = False

    def deviations(
        self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Evaluation[None] | None
    ) -> Deviations[None]:
        loop, values = point.loop, [point.nominal[rows]]
        for level in self._levels(point) if self.corners else ():
            state = steady_state(loop, level, point.parameters, point.state)
            values.append(loop.signals(state, level, point.parameters)[rows])
        ends = np.array([np.min(values, axis=0), np.max(values, axis=0)])
        return Deviations(deviations_of(point, rows, ends), None, {"mean": point.nominal, "end": point.nominal})

    @staticmethod
    def _levels(point: OperatingPoint) -> Array:
        rest, items = point.disturbances, point.items
        ends = np.reshape([(x.low, x.high) for x in items], (-1, 2)) + (rest - [x.nominal for x in items])[:, None]
        if len(ends) <= _ALL_CORNERS:
            return np.unique(list(itertools.product(*ends)), axis=0)
        return np.vstack([np.where(np.eye(len(ends)), side, rest) for side in ends.T])
