"""What an integrator does: carry the state across segments, and a gradient back.

A segment is one row `[duration, d at its start, d at its end, a flag for each sampled block]`. Flagged blocks run at
the segment's start. States are integrated as deviations from the steady state, in units of their scale, so that one
tolerance suits any physical units.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustdc._values import Array

MAX_STEPS, _STEPS_PER_RADIAN = 100_000, 160  # for one segment
#: A state this many times its scale from the steady state has run away. The scale of one that rests at zero behind a
#: threshold, as a count of nuclei does, can be twenty decades too small.
RUNAWAY = 1e24


@dataclass(frozen=True, eq=False)
class Frame:
    """What stays fixed during a run."""

    parameters: Array
    steady: Array
    #: About how far the disturbances move each state.
    scale: Array
    #: Typical magnitudes of the states and the disturbances.
    sizes: Array
    #: The largest magnitude among the eigenvalues at the steady state.
    fastest: float
    tolerance: float
    #: The longest step of a compiled loop.
    longest: float = np.inf
    #: The highest frequency among the modes that ring, in radians.
    ringing: float = 0.0

    def most_steps(self, length: float) -> int:
        """Return the steps that a segment may take before the run is given up. An oscillation may last through it."""
        return int(min(MAX_STEPS + _STEPS_PER_RADIAN * self.ringing * length, 100 * MAX_STEPS))

    @cached_property
    def packed(self) -> Array:
        """The steady state, the scales and the parameters in one vector."""
        return np.concatenate([self.steady, self.scale, self.parameters])


class Adjoint(NamedTuple):
    """The gradients of `weight @ final state`."""

    by_start: Array
    #: By a shift of each segment's disturbances, shaped (segments, disturbances).
    by_shifts: Array
    #: None if the integrator does not give it.
    by_parameters: Array | None = None


class Tops(NamedTuple):
    """Where some signals are lowest, then where they are highest: the times, the states and the signed values."""

    times: Array
    states: Array
    values: Array


#: Takes the weight on a run's final state. That of a compiled loop also takes rows of them, for `by_start` alone.
Tape = Callable[[Array], Adjoint]


class Integrator(ABC):
    """One model's integrator."""

    #: Which sampled blocks it runs itself. The caller runs the others, between calls.
    fused: Array

    @abstractmethod
    def advance(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array]:
        """Return the states at the start (after any jump) and end of each segment; NaN from a failure onward."""

    def watch(self, z: Array, segments: Array, frame: Frame, rows: Array) -> tuple[Array, Array, Tops | None]:
        """Return what `advance` does, and the peaks of signals `rows` along its own steps, if it sees them."""
        return *self.advance(z, segments, frame), None

    @abstractmethod
    def record(self, z: Array, segments: Array, frame: Frame) -> tuple[Array, Array, Tape]:
        """Return what `advance` does, and the tape that carries a gradient back along this run."""
