"""Methods: each is a named pair of an envelope and a search, with its settings."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from robustdc._values import positive, whole
from robustdc.envelopes.base import Envelope
from robustdc.envelopes.lyapunov import LyapunovEnvelope
from robustdc.envelopes.mu import MuEnvelope
from robustdc.envelopes.simulated import SimulatedEnvelope
from robustdc.errors import InputError, suggest
from robustdc.lmi.solver import check_solver
from robustdc.model.problem import Problem
from robustdc.search.program import Search
from robustdc.search.sqp import SQP
from robustdc.search.trust_region import TrustRegion


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings that all methods share.

    Parameters
    ----------
    iterations
        The most steps of one search.
    tolerance
        A search ends when a step promises less than this share of the cost's sensitivity to the decisions.
    """

    name: ClassVar[str]
    iterations: int = 80
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        whole(self.iterations, "iterations")
        positive(self.tolerance, "tolerance")

    @abstractmethod
    def _envelope(self, problem: Problem) -> Envelope:
        """Return the envelope for this problem, or say why the pairing makes no sense."""

    def _search(self, problem: Problem) -> Search:
        return SQP(self.iterations, self.tolerance)

    def _notes(self, problem: Problem) -> list[str]:
        """Return what the reader of a result must know about how its envelope was made."""
        return []

    def _settings(self) -> dict[str, object]:
        return dataclasses.asdict(self)


@dataclass(frozen=True, kw_only=True)
class _Identifying(Method):
    sigmas: float = 2.0
    sample_time: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.sigmas, "sigmas")
        if self.sample_time is not None:
            positive(self.sample_time, "sample_time")


@dataclass(frozen=True, kw_only=True)
class _Lyapunov(_Identifying):
    order: int | None = None
    solver: str = "clarabel"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_solver(self.solver)
        if self.order is not None:
            whole(self.order, "order", least=0, most=20)


@dataclass(frozen=True, kw_only=True)
class Gamma(_Lyapunov):
    """The RMS gain of an identified polytope, times the amplitude: a rule of thumb for the peak, not a bound.

    Parameters
    ----------
    multiple
        The `n` of `n * gamma * amplitude`.
    order
        Of the identified models; by default chosen for each signal. It is lowered if the polytope has no certificate.
    sigmas
        The size of the polytope, in standard errors.
    sample_time
        Of the identification; by default from the loop's settling time and resonances.
    solver
        `"clarabel"` or `"scs"`.
    """

    name = "gamma"
    multiple: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.multiple, "multiple")

    def _envelope(self, problem: Problem) -> Envelope:
        return LyapunovEnvelope(False, self.multiple, self.order, self.sigmas, self.sample_time, self.solver)

    def _notes(self, problem: Problem) -> list[str]:
        return [f"gamma bounds the RMS gain, so {self.multiple:g} x gamma x amplitude is a rule of thumb for the peak."]


@dataclass(frozen=True, kw_only=True)
class Peak(_Lyapunov):
    """The peak gain of an identified polytope, by an invariant ellipsoid, times the amplitude.

    Parameters
    ----------
    order, sigmas, sample_time, solver
        As for `Gamma`.
    """

    name = "peak"

    def _envelope(self, problem: Problem) -> Envelope:
        return LyapunovEnvelope(True, 1.0, self.order, self.sigmas, self.sample_time, self.solver)


@dataclass(frozen=True, kw_only=True)
class Mu(_Identifying):
    """The skewed-mu bound of a robust FIR model, with each side widened to cover its replayed critical profile.

    Parameters
    ----------
    lags
        The number of identified coefficients for each disturbance.
    sigmas
        The half-width of their intervals, in standard errors.
    sample_time
        Of the identification; by default the settling time divided by `lags`.
    solver
        `"sum"` for the closed form; `"clarabel"` or `"scs"` for the SDP, which gives the same bound more slowly.
    """

    name = "mu"
    lags: int = 12
    solver: str = "sum"

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.lags, "lags", most=1000)
        if self.solver != "sum":
            check_solver(self.solver)

    def _envelope(self, problem: Problem) -> Envelope:
        return MuEnvelope(self.lags, self.sigmas, self.sample_time, self.solver)


@dataclass(frozen=True, kw_only=True)
class MuSim(Method):
    """The critical profile, refined on the nonlinear plant. The linearisation steers a trust-region search.

    Parameters
    ----------
    refinements
        The most gradient steps on each profile. Zero replays the linear profile, as in Ricardez-Sandoval 2008.
    """

    name = "mu-sim"
    refinements: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.refinements, "refinements", least=0)

    def _envelope(self, problem: Problem) -> Envelope:
        return SimulatedEnvelope(self.refinements)

    def _search(self, problem: Problem) -> Search:
        return TrustRegion(self.iterations, self.tolerance)


METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Gamma, Peak, Mu, MuSim)}


def choose(method: str | Method, problem: Problem) -> tuple[Method, list[str]]:
    """Return the method that a name stands for, with the notes that go into its result."""
    notes = []
    if method == "auto":
        method, reason = _automatic(problem)
        notes.append(f"auto chose {method}, because {reason}.")
    if isinstance(method, str):
        if method not in METHODS:
            raise InputError(f'There is no method "{method}". {suggest(method, ["auto", *METHODS])}')
        method = METHODS[method]()
    if not isinstance(method, Method):
        raise InputError(f'method must be a name such as "mu", or an object such as Mu(), not {method!r}.')
    return method, [*notes, *method._notes(problem)]


def _automatic(problem: Problem) -> tuple[str, str]:
    return "mu-sim", "the disturbances are bounded" if problem.disturbances else "there is no disturbance"
