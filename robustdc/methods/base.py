"""What all methods share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from robustdc._values import positive, whole
from robustdc.envelopes.base import Envelope
from robustdc.envelopes.finite_horizon import FiniteHorizonEnvelope
from robustdc.envelopes.given_profiles import ProfileEnvelope
from robustdc.envelopes.monte_carlo import MonteCarloEnvelope
from robustdc.envelopes.worst_case import WorstCaseEnvelope
from robustdc.errors import InputError, suggest
from robustdc.model.problem import Problem, structure_of
from robustdc.model.profiles import terms_of
from robustdc.model.structure import Kind
from robustdc.model.variables import is_logarithmic
from robustdc.solvers.program import Magnitudes, Solver
from robustdc.solvers.sqp import SQP

_REFINEMENTS = 6


@dataclass(frozen=True)
class Start:
    """Where a method begins. The fields are as in `Simulating` and `Sequential`."""

    at: str = "given"
    #: Whether the tunings and the other decisions are then moved in turn, and never together.
    staged: bool = False
    tunings: Sequence[str] | None = None
    overdesign: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings that all methods share.

    Parameters
    ----------
    iterations
        The most steps of one search.
    tolerance
        A search ends when a step promises less than this share of the cost's sensitivity to the decisions.
    enumerate_up_to
        Discrete decisions with at most this many combinations are all solved; more get a neighbourhood search.
    combinations
        The most that the neighbourhood search solves or evaluates.
    """

    name: ClassVar[str]
    #: The kinds of problem that it takes.
    _kinds: ClassVar[tuple[Kind, ...]] = (Kind.BOUNDED, Kind.PROFILE)
    #: Whether it sees a given profile only through its bounding box.
    _boxed: ClassVar[bool] = True
    #: Whether it searches for the worst runs on the nonlinear plant, and so can start them from any state.
    _searches_runs: ClassVar[bool] = False
    #: Whether a first search may run on the envelope's surrogate alone.
    _presolves: ClassVar[bool] = True
    iterations: int = 80
    tolerance: float = 1e-4
    enumerate_up_to: int = 16
    combinations: int = 400

    def __post_init__(self) -> None:
        whole(self.iterations, "iterations")
        positive(self.tolerance, "tolerance")
        whole(self.enumerate_up_to, "enumerate_up_to", most=100_000)
        whole(self.combinations, "combinations")

    @abstractmethod
    def _envelope(self, problem: Problem) -> Envelope[Any]:
        """Return the envelope for this problem, or say why the pairing makes no sense."""

    def _solver(self, problem: Problem) -> Solver:
        return SQP(self.iterations, self.tolerance)

    def _start(self) -> Start:
        return Start()

    def _notes(self, problem: Problem) -> list[str]:
        """Return what the reader of a result must know about how its envelope was made."""
        return []


@dataclass(frozen=True, eq=False)
class Plan:
    """A method, made concrete for one problem."""

    envelope: Envelope[Any]
    solver: Solver
    #: For a first solve on the envelope's surrogate alone, if there is to be one.
    presolver: Solver | None
    start: Start


def plan(method: Method, problem: Problem, seed: int) -> Plan:
    """Return what a method does on a problem, or say why the pairing makes no sense."""
    envelope = method._envelope(problem).seeded(seed)
    presolver = SQP(method.iterations, min(method.tolerance, SQP.tolerance) / 3)
    presolves = envelope.has_surrogate and method._presolves
    return Plan(envelope, method._solver(problem), presolver if presolves else None, method._start())


def suits(method: Method | type[Method], problem: Problem) -> bool:
    """Say whether a method takes this kind of problem."""
    structure = structure_of(problem)
    if problem.initial and structure.finite_horizon:
        return structure.kind in method._kinds and method._searches_runs
    only_the_start_moves = bool(problem.initial) and not problem.disturbances
    return structure.kind in method._kinds and not (method._boxed and only_the_start_moves)


def notes_on(method: Method, problem: Problem) -> list[str]:
    """Return what the reader must know about how a method sees a problem that suits it."""
    if structure_of(problem).kind is not Kind.PROFILE or not (method._boxed and problem.disturbances):
        return method._notes(problem)
    for name, item in problem.disturbances.items():
        if isinstance(first := terms_of(item)[0], str):
            raise InputError(
                f'{method.name} works on a fixed bounding box, but "{name}" rests at "{first}", which moves. '
                "Use pse, pse-trust or dynopt."
            )
    boxes = ", ".join(f"{name} from {x.low:.6g} to {x.high:.6g}" for name, x in problem.disturbances.items())
    return [
        f"{method.name} sees the given profiles through their bounding box ({boxes}), so it allows for every "
        "history inside it. The verification runs the given profiles.",
        *method._notes(problem),
    ]


def searched(problem: Problem, refinements: int) -> Envelope[Any]:
    """Return the envelope of the worst histories on the nonlinear plant, within any duration that is given."""
    return (FiniteHorizonEnvelope if structure_of(problem).finite_horizon else WorstCaseEnvelope)(refinements)


def magnitudes(problem: Problem, scales: Mapping[str, float]) -> Magnitudes:
    """Return the size of each free decision in the unit box: its entry in `scales`, or else its magnitude."""
    for name in scales.keys() - problem.decisions.keys():
        raise InputError(f'scales has "{name}", which is not a decision. {suggest(name, problem.decisions)}')
    rows = []
    for name, item in problem.decisions.items():
        span = item.high - item.low
        if not span:
            continue
        unit = abs(math.log(item.high / item.low)) if is_logarithmic(item) else span
        if name in scales:  # on a logarithmic scale, it holds at the start value
            rows.append([0, *[scales[name] / unit / (abs(item.start) if is_logarithmic(item) else 1)] * 2])
        else:
            rows.append([0, 1 / unit, 1 / unit] if is_logarithmic(item) else [item.low / span, 0.1, 1])
    return Magnitudes(*np.reshape(rows, (-1, 3)).T)


def one_of(value: object, what: str, *allowed: str) -> None:
    """Refuse a setting that is none of the `allowed` words."""
    if value not in allowed:
        raise InputError(f"{what} must be {' or '.join(f'{word!r}' for word in allowed)}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Simulating(Method):
    """A method whose envelope is simulated, and which begins at the steady-state optimum.

    Parameters
    ----------
    start
        `"steady"` for the optimum over all scenarios and corners of the disturbances (the nominal one, if anything is
        random); `"nominal"`; or `"given"` for the decisions' start values.
    """

    _boxed, _searches_runs = False, True
    start: str = "steady"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.start, "start", "steady", "nominal", "given")

    def _envelope(self, problem: Problem) -> Envelope[Any]:
        if structure_of(problem).kind is Kind.RANDOM:
            return MonteCarloEnvelope()
        return ProfileEnvelope() if structure_of(problem).kind is Kind.PROFILE else searched(problem, _REFINEMENTS)

    def _start(self) -> Start:
        return Start(self.start)

    def _notes(self, problem: Problem) -> list[str]:
        if structure_of(problem).kind is not Kind.BOUNDED or not problem.disturbances:
            return []
        return [
            f"The disturbances are Bounded, so {self.name} simulates their critical profiles, found anew each step."
        ]


@dataclass(frozen=True, kw_only=True)
class Identifying(Method):
    """A method that identifies its model from a run."""

    sigmas: float = 2.0
    sample_time: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.sigmas, "sigmas")
        if self.sample_time is not None:
            positive(self.sample_time, "sample_time")
