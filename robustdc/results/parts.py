"""The parts of a result. Their fields are the keys of its JSON form."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any


class Status(enum.StrEnum):
    """The verdict on a design, equal to its word: `verified`, `violated`, `infeasible`, `stopped` or `unverified`."""

    #: A search on the nonlinear plant found no violation. This is evidence, not proof.
    VERIFIED = "verified"
    #: It found one.
    VIOLATED = "violated"
    #: The method's envelope does not fit the limits: at any design found, or at the design analysed.
    INFEASIBLE = "infeasible"
    #: The run was interrupted, or the verification could not be completed.
    STOPPED = "stopped"
    #: The envelope fits the limits, and no verification was asked for.
    UNVERIFIED = "unverified"


@dataclass(frozen=True)
class Witness:
    """A disturbance history and parameter values; `robustdc.simulate` replays them.

    Attributes
    ----------
    parameters
        The uncertain parameters.
    times, disturbances
        Points joined by straight lines, with a repeated time for a jump. The extreme comes at the last time.
    origin
        The kind of search that found it.
    response_times, response
        The signal that it drives, thinned for plotting.
    """

    parameters: dict[str, float]
    times: list[float]
    disturbances: dict[str, list[float]]
    origin: str
    response_times: list[float] = field(default_factory=list)
    response: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class SignalResult:
    """One signal over all values of the uncertain parameters. Each pair is (low, high).

    Attributes
    ----------
    limits
        None for an open end.
    nominal
        The range of its value at rest.
    predicted
        The method's own envelope, with any back-off; None if no method was used.
    worst_found
        What the verification reached; None if it did not run.
    envelope
        Covers `predicted` and `worst_found`.
    witnesses
        The histories that reach `worst_found`.
    proved
        A range that it is proved never to leave on the nonlinear plant; None where there is no proof.
    simplest
        For a side that binds, is broken or sets the cost: its witness without the early moves that do nothing. It
        reaches 99.9 % as far from rest, or further.
    """

    limits: tuple[float | None, float | None]
    nominal: tuple[float, float]
    predicted: tuple[float, float] | None
    worst_found: tuple[float, float] | None
    envelope: tuple[float, float]
    witnesses: tuple[Witness | None, Witness | None] = (None, None)
    proved: tuple[float, float] | None = None
    simplest: tuple[Witness | None, Witness | None] = (None, None)


@dataclass(frozen=True)
class LimitResult:
    """One side of a signal's limit or of a constraint.

    Attributes
    ----------
    name, side, bound
        `side` is `"low"` or `"high"`.
    value, found
        The worst value in the envelope, and the worst that the verification reached.
    margin
        How far `value` stays inside the limit; negative outside it.
    binding
        Whether the margin is under 1 % of the distance between the steady value and the limit, or a priced
        design lies on it.
    parameters
        The uncertain parameters at which `value` is reached.
    price
        The change in the least cost for each unit that `bound` rises; zero if the limit does not bind. None where no
        price is defined, and `Result.unpriced` then says why.
    loosened
        If no design was found and the nearest one misses this limit: the bound that would do.
    """

    name: str
    side: str
    bound: float
    value: float
    found: float | None
    margin: float
    binding: bool
    parameters: dict[str, float]
    price: float | None = None
    loosened: float | None = None

    def __str__(self) -> str:
        return f"{self.name} {'>=' if self.side == 'low' else '<='} {self.bound:.6g}"


@dataclass(frozen=True)
class Violation:
    """Something that the verification broke.

    Attributes
    ----------
    name
        The signal or constraint; empty if the loop as a whole fails.
    message
        What happened.
    witness
        What replays it, without the early moves that do nothing.
    """

    name: str
    message: str
    witness: Witness


@dataclass(frozen=True)
class Coverage:
    """What fresh draws showed for one side of one limit.

    Attributes
    ----------
    limit, statistic
        Such as `s <= 100` and `share of time`.
    asked, estimate, interval
        What the statistic must reach, what it did, and its 95 % confidence interval.
    draws
        The number of runs.
    """

    limit: str
    statistic: str
    asked: float
    estimate: float
    interval: tuple[float, float]
    draws: int


@dataclass(frozen=True)
class Published:
    """A method's own design, before any repair.

    Attributes
    ----------
    status, cost
        The verdict on it, and the cost that the method claimed.
    looseness
        The least and greatest ratio of the envelope's reach from rest to the reach that was found, over the sides that
        bind or are priced. Below one, the envelope fell short.
    """

    status: Status
    cost: float
    looseness: tuple[float, float] | None


@dataclass(frozen=True)
class Iteration:
    """One step of a study, as passed to `progress`.

    Attributes
    ----------
    stage
        What the study was doing.
    decisions, cost
        The design that it had reached.
    violation
        The largest scaled excess over a limit; zero if there is none.
    simulations
        Time runs so far.
    details
        Whatever else the search records.
    """

    stage: str
    decisions: dict[str, Any]
    cost: float
    violation: float
    simulations: int
    details: dict[str, Any] = field(default_factory=dict)


def plain_words(stored: str) -> str:
    """Return a key of `Result.evidence`, or an origin of a witness, as it is shown. The stored words cannot change."""
    for old, new in _PLAIN_WORDS.items():
        stored = stored.replace(old, new)
    return stored


_PLAIN_WORDS = {
    "hunt through the reachable states": "global search",
    "gradient climb": "local ascent",
    "with a close look": "with its peaks refined",
    "close look": "peak refined",
    "breakdown": "divergence",
}
