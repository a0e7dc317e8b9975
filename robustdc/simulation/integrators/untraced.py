"""Integrators for plants that can only be called on numbers."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.simulation.functions import Plain
from robustdc.simulation.integrators.base import MAX_STEPS, Adjoint, Frame, Integrator, Tape

#: The adjoint keeps its Jacobian until a state has moved by this share of its scale.
_STALE = 1e-3


class LsodaIntegrator(Integrator):
    """LSODA on the plain function, restarted wherever a disturbance has a corner."""

    def __init__(self, flow: Plain, blocks: int) -> None:
        self._flow = flow
        self.fused = np.zeros(blocks, dtype=bool)

    def advance(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array]:
        path = self._path(z, segments, frame)
        return path[:-1], path[1:]

    def record(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array, Tape]:
        starts, ends = self.advance(z, segments, frame)
        return starts, ends, partial(self._pull_back, (starts + ends) / 2, segments, frame)

    def _pull_back(self, states: Array, segments: Array, frame: Frame, weight: Array) -> Adjoint:
        """Carry a gradient back with the Jacobian frozen over each segment."""
        n, m = len(weight), len(frame.sizes) - len(weight)
        levels = (segments[:, 1 : 1 + m] + segments[:, 1 + m : 1 + 2 * m]) / 2
        gradient, generator, at = np.empty((len(segments), m)), np.zeros((n + m, n + m)), -1
        for k in reversed(range(len(segments))):
            if at < 0 or (levels[k] != levels[at]).any() or (abs(states[k] - states[at]) > _STALE * frame.scale).any():
                jacobian, at = self._flow.rough_jacobian(states[k], levels[k], frame.parameters, frame.sizes), k
                generator[:n] = np.nan_to_num(jacobian * frame.sizes / frame.sizes[:n, None])
            with np.errstate(all="ignore"):
                both = (weight * frame.sizes[:n]) @ scipy.linalg.expm(generator * segments[k, 0])[:n] / frame.sizes
            weight, gradient[k] = both[:n], both[n:]
        return Adjoint(weight, gradient)

    def _path(self, z: Array, segments: Array, frame: Frame) -> Array:
        m = len(frame.sizes) - len(z)
        start, end = segments[:, 1 : 1 + m], segments[:, 1 + m : 1 + 2 * m]
        flat = (start == end).all(axis=1)
        corners = np.flatnonzero(~(flat[:-1] & flat[1:] & (start[1:] == end[:-1]).all(axis=1))) + 1
        path = np.full((len(segments) + 1, len(z)), np.nan)
        path[0] = z
        for first, last in zip([0, *corners], [*corners, len(segments)], strict=True):
            times = np.append(0.0, np.cumsum(segments[first:last, 0]))
            path[first + 1 : last + 1] = self._solve(path[first], times, start[first], end[last - 1], frame)
            if not np.isfinite(path[last]).all():
                break
        return path

    def _solve(self, z: Array, times: Array, start: Array, end: Array, frame: Frame) -> Array:
        flow, steady, scale, p = self._flow, frame.steady, frame.scale, frame.parameters
        pace, change, ramp = times[-1] / scale, end - start, (end != start).any()

        def rate(xi: Array, share: float) -> Array:
            return pace * flow.unguarded(steady + scale * xi, start + share * change if ramp else start, p)

        # LSODA would size its own differences by the deviations, and those vanish in the rounding of the states.
        def slopes(xi: Array, share: float) -> Array:
            jacobian = flow.rough_jacobian(steady + scale * xi, start + share * change, p, frame.sizes[: len(z)])
            return pace[:, None] * np.nan_to_num(jacobian, posinf=0, neginf=0) * scale

        tolerance, shares = frame.tolerance / 10, times / times[-1]  # a multistep method's global error is the larger
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # a failure is read from `info`
            xi, info = scipy.integrate.odeint(
                rate,
                (z - steady) / scale,
                shares,
                Dfun=slopes,
                rtol=tolerance,
                atol=tolerance,
                tcrit=[1.0],
                mxstep=MAX_STEPS // 10,  # between two instants
                full_output=True,
            )
        if info["message"] != "Integration successful.":
            reached = np.logical_and.accumulate(info["tcur"] >= shares[1:])
            reached[-1] = False
            xi[1:][~reached] = np.nan
        return steady + scale * xi[1:]


class HoldIntegrator(Integrator):
    """For a black-box plant under sampled control, where nothing moves between the samples."""

    def __init__(self, blocks: int) -> None:
        self.fused = np.zeros(blocks, dtype=bool)

    def advance(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array]:
        held = z[None].repeat(len(segments), axis=0)
        return held, held

    def record(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array, Tape]:
        unmoved = np.zeros((len(segments), len(frame.sizes) - len(z)))
        return *self.advance(z, segments, frame), lambda weight: Adjoint(weight, unmoved)
