"""Runs that are kept for their adjoint gradients."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from robustdc._values import Array
from robustdc.simulation.functions import Traced
from robustdc.simulation.integrators.base import Adjoint
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError, Piece, integrate, runs_away, segments_of, sound_count
from robustdc.simulation.steady import steady_state_by_parameters
from robustdc.simulation.waveform import Waveform

_STEEPEST = 1e100  # a chaotic run's gradient grows without bound into its past


class TapedRun:
    """One run, kept so that a gradient needs no second run. That of an integral needs a run that is `pausing`."""

    def __init__(
        self,
        point: OperatingPoint,
        waveform: Waveform,
        tolerance: float,
        state: Array | None = None,
        *,
        pausing: bool = False,
    ) -> None:
        self._point, self._times, self._frame = point, waveform.times, point.frame(tolerance)
        self._fine, segments = segments_of(point.loop, waveform)
        self._pieces: list[Piece] = []
        point.loop.simulations += 1
        z = point.state if state is None else state
        #: For each of the waveform's instants, the number of the integrator's segments before it.
        self._bounds = np.searchsorted((self._fine.times[:-1] + self._fine.times[1:]) / 2, self._times)
        pauses = self._bounds.tolist() if pausing else []
        _, ends, reason, _ = integrate(
            point.loop, segments, self._frame, z, waveform.times[0], taped=self._pieces, pauses=pauses
        )
        if (done := sound_count(point, ends)) < len(ends):
            raise DivergenceError(reason or runs_away(self._fine.times[done : done + 2]), waveform)
        #: The state at the end.
        self.state = ends[-1]
        #: The state at each of the waveform's instants.
        self.states = np.vstack([z, ends[self._bounds[1:] - 1]])
        self._costates: dict[int, Array] = {}
        self._last = ends[-1], self._fine.end[-1], point.parameters
        self._signals = point.loop.signals_at(waveform.duration)

    @property
    def final(self) -> Array:
        """Every signal at the end."""
        return self._signals(*self._last)

    @property
    def costates(self) -> Array:
        """The last gradient by the state at each of the waveform's instants, for a run that is `pausing`."""
        return np.array([self._costates[bound] for bound in self._bounds.tolist()])

    def pull_back(self, weight: Array, on_the_way: Mapping[int, Array] | None = None) -> Adjoint:
        """Return the gradients of `weight @ final state`, with a shift for each segment of the waveform.

        `on_the_way` holds further weights, on the states at which the run paused.
        """
        point, fine, n = self._point, self._fine, len(weight)
        shifts, gains = np.zeros_like(fine.start), None
        for piece in reversed(self._pieces):
            weight = self._costates[piece.segments.stop] = weight + (on_the_way or {}).get(piece.segments.stop, 0.0)
            weight, shifts[piece.segments], gains = piece.tape(weight)
            first = piece.segments.start
            for index, before in reversed(piece.jumped):
                at = before, fine.start[first], point.parameters, self._frame.sizes
                both = weight @ point.loop.jumps[index].linearise(*at)[1]
                weight, gains = both[:n], None
                shifts[first] += both[n:]
        self._costates[0] = weight
        shifts = np.nan_to_num(shifts, posinf=0, neginf=0).clip(-_STEEPEST, _STEEPEST)
        return Adjoint(weight, np.add.reduceat(shifts, self._bounds[:-1]), gains)

    def by_start(self, weights: Array) -> Array:
        """Return the gradient by the first state for each row of `weights` on the final state."""
        if not self._point.loop.compiled or any(piece.jumped for piece in self._pieces):
            return np.array([self.pull_back(weight).by_start for weight in weights])
        for piece in reversed(self._pieces):
            weights = piece.tape(weights).by_start
        return weights

    def gradient(self, row: int, feedback: Array | None = None) -> Array:
        """Return the derivative of signal `row` at the end by a shift of each segment, (segments, disturbances).

        `feedback` is the matrix by which a change in the final state is multiplied, if it comes round again.
        """
        n = len(self._point.state)
        seen = self._signals.linearise(*self._last, self._frame.sizes)[1][row]
        shifts = self.pull_back(seen[:n] if feedback is None else seen[:n] @ feedback).by_shifts
        shifts[-1] += np.nan_to_num(seen[n:], posinf=0, neginf=0)
        return shifts

    def run_gradient(self, on_ends: Array, on_means: Array) -> Array:
        """Return `gradient` for a weighted sum of the signals' end values and means, the latter by trapezoids."""
        point, n, lengths = self._point, len(self.state), np.diff(self._times)
        bounds = self._bounds[1:] if on_means.any() else self._bounds[-1:]
        places = zip(self.states[-len(bounds) :], self._fine.end[bounds - 1], strict=True)
        at = ((z, d, point.parameters, self._frame.sizes) for z, d in places)
        pairs = zip([point.loop.signals] * (len(bounds) - 1) + [self._signals], at, strict=True)
        slopes = np.nan_to_num([[on_ends, on_means] @ f.linearise(*x)[1] for f, x in pairs], posinf=0, neginf=0)
        shares = (lengths + np.append(lengths[1:], 0))[-len(bounds) :] / 2 / lengths.sum()
        on_the_way = dict(zip(bounds.tolist(), shares[:, None] * slopes[:, 1, :n], strict=True))
        shifts = self.pull_back(slopes[-1, 0, :n], on_the_way).by_shifts
        shifts[-1] += slopes[-1, 0, n:]
        return np.asarray(shifts + lengths[:, None] / lengths.sum() * slopes[:, 1, n:])

    def by_parameters(self, row: int) -> Array | None:
        """Return the derivative by each parameter of how far signal `row` ends from its steady value.

        It costs one backward pass, whatever their number. Only a loop that is compiled whole has it.
        """
        point, loop, sizes = self._point, self._point.loop, self._frame.sizes
        if not (loop.compiled and loop.exact and isinstance(loop.signals, Traced)):
            return None
        n, steady = len(point.state), (point.state, point.disturbances, point.parameters)
        moved = steady_state_by_parameters(loop, *steady)
        last, first = (loop.signals.linearise(z, d, p, sizes)[1][row, :n] for z, d, p in (self._last, steady))
        direct = loop.signals.by_parameters(*self._last)[row] - loop.signals.by_parameters(*steady)[row]
        adjoint = self.pull_back(last)
        return np.asarray(adjoint.by_parameters + (adjoint.by_start - first) @ moved + direct)
