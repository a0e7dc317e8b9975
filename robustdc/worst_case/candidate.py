"""What a worst-case search finds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError, SteadyStateError, UnstableError
from robustdc.simulation.extremes import SIGNS, time_of
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError, Run
from robustdc.simulation.waveform import Waveform, interleave


@dataclass(frozen=True, eq=False)
class Candidate:
    """A history at whose end a signal has moved `deviation` from its steady value, towards one side."""

    deviation: float
    waveform: Waveform
    #: The kind of search that found it. These words are stored in results, and `results.plain_words` rewords them.
    origin: str
    #: If the history is mostly one cycle, kept up for long: that cycle.
    cycle: Waveform | None = None
    #: If the loop is chaotic under it, so that no two runs end alike: a short history that repeats.
    stand_in: Candidate | None = None


class Peak(NamedTuple):
    """The last instant at which a history takes one side furthest. Most are beaten before they become a candidate."""

    deviation: float
    waveform: Waveform
    time: float

    def candidate(self, origin: str) -> Candidate:
        """Return the history up to that instant."""
        return Candidate(self.deviation, self.waveform.until(self.time).merged(), origin)


class UnsettledError(DivergenceError):
    """A history under which the simulation goes on, but the loop never settles. `level` is as in `Failure`."""

    def __init__(self, message: str, waveform: Waveform, level: Array | None = None) -> None:
        super().__init__(message, waveform)
        self.level = level


class StillRisingError(DivergenceError):
    """The longest history that is affordable, which a longer one would beat."""


@dataclass(frozen=True, eq=False)
class Failure:
    """Why a search ended early, with the history under which the loop fails if one is needed."""

    message: str
    waveform: Waveform | None = None
    #: False if the search itself could not be completed, which shows no violation and verifies nothing.
    conclusive: bool = True
    #: The held disturbances at which the loop is unstable, if that is the cause.
    level: Array | None = None

    @classmethod
    def of(cls, error: OperatingError) -> Failure:
        """Return an error as plain data."""
        if isinstance(error, DivergenceError) and hasattr(error, "waveform"):  # it is lost on the way from a worker
            return cls(str(error), error.waveform)
        return cls(str(error), None, isinstance(error, SteadyStateError | UnstableError))


def peak_of(point: OperatingPoint, waveform: Waveform, run: Run, row: int, side: int, origin: str) -> Candidate:
    """Return the history up to the last instant at which a run takes one side of one signal furthest."""
    moved = SIGNS[side] * (interleave(run.start[:, row], run.end[:, row]) - point.nominal[row])
    index = len(moved) - 1 - int(np.argmax(moved[::-1]))
    return Peak(float(moved[index]), waveform, time_of(run, index, point.quickest)).candidate(origin)
