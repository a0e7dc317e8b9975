"""The result of a study. Its fields are the keys of its JSON form."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from robustdc._stored import Stored, rebuilt
from robustdc._version import __version__
from robustdc.errors import InputError
from robustdc.results.parts import Coverage, Iteration, LimitResult, Published, SignalResult, Status, Violation
from robustdc.results.viewable import Viewable
from robustdc.results.wording import quantity, unit_of

#: How many of the savings a summary leads with.
LEADING_SAVINGS = 3


@dataclass(frozen=True, repr=False)
class Result(Stored, Viewable):
    """A design with its verdict and the evidence. Printing it gives a summary.

    Attributes
    ----------
    problem, method, settings
        What was run.
    status
        The verdict.
    decisions
        The design.
    cost, cost_parts
        They cover both the envelope and what the verification found. Infinite if the loop does not work.
    signals, limits
        Each watched signal, and each side of each limit and constraint.
    violations
        What the verification broke.
    evidence
        How many of each kind of search were made.
    repairs
        How many times the design was backed off and solved again.
    notes
        What else the reader should know.
    history
        The search's progress.
    simulations, seconds, seed, version
        The work spent, and what is needed to repeat it.
    published
        From `design`: the outcome before any repair.
    steady_cost
        That of the steady-state optimum, if the search began there. `cost` less this is the cost of backing off.
    coverage
        For a random problem, what the fresh draws showed.
    error
        In a comparison, why the method gave no design.
    proved
        Whether the design is verified, and every limit and constraint is also proved on the nonlinear plant.
    at_bounds
        The decisions that a search left on an end of their range: `"low"` or `"high"`, by name.
    bound_prices
        For each of those, the change in the least cost for each unit that this end rises.
    disturbance_prices
        For each disturbance, the change in the least cost for each unit that its range widens about its value at rest.
    savings
        What loosening each limit or range would save, in sentences, the most first.
    unpriced
        Why any price is None.
    free_outputs
        The outputs of PI controllers that have no clip and no limit. The verdict allows them any value.
    constants
        Those that were given other values than the problem's.
    units
        The problem's, by name.
    """

    problem: str
    method: str
    status: Status
    decisions: dict[str, Any]
    cost: float
    cost_parts: dict[str, float]
    signals: dict[str, SignalResult]
    limits: list[LimitResult] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    evidence: dict[str, int] = field(default_factory=dict)
    repairs: int = 0
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    history: list[Iteration] = field(default_factory=list)
    simulations: int = 0
    seconds: float = 0.0
    seed: int = 0
    version: str = __version__
    published: Published | None = None
    steady_cost: float | None = None
    coverage: list[Coverage] = field(default_factory=list)
    error: str | None = None
    proved: bool = False
    at_bounds: dict[str, str] = field(default_factory=dict)
    bound_prices: dict[str, float | None] = field(default_factory=dict)
    disturbance_prices: dict[str, float | None] = field(default_factory=dict)
    savings: list[str] = field(default_factory=list)
    unpriced: list[str] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    free_outputs: list[str] = field(default_factory=list)
    _noun = "result"

    @property
    def verified(self) -> bool:
        """Whether the verification ran to its end and found no violation."""
        return self.status is Status.VERIFIED

    def __str__(self) -> str:
        cost = quantity(self.cost, unit_of(self.units, "cost"))
        lines = [f"{self.problem} by {self.method}: {self.status}, cost {cost}"]
        lines += [f"  {saving}" for saving in self.savings[:LEADING_SAVINGS]]
        for name, value in self.decisions.items():
            end = f", at the {self.at_bounds[name]} end of its range" if name in self.at_bounds else ""
            lines.append(f"  {name} = {quantity(value, unit_of(self.units, name))}{end}")
        lines += ["  proved: every limit holds on the nonlinear plant"] * self.proved
        for limit in (limit for limit in self.limits if limit.binding and not self.violations):
            lines.append(f"  {'exceeded' if limit.margin < 0 and not self.verified else 'binding'}: {limit}")
        lines += [f"  violated: {violation.message}" for violation in self.violations]
        return "\n".join([*lines, *(f"  {note}" for note in [*self.unpriced, *self.notes])])

    __repr__ = __str__

    def _content(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def _from_content(cls, data: Mapping[str, Any]) -> Self:
        if "results" in data and "status" not in data:
            kind = "Sweep" if "values" in data else "Comparison"
            raise InputError(f"This is a {kind.lower()}, not one result. Read it with {kind}.load.")
        result: Self = rebuilt(cls, data)
        for name, value in result.decisions.items():
            if isinstance(value, float) and not math.isfinite(value):
                raise ValueError(f'the decision "{name}" is {value}')
        return result


def decisions_in(at: Mapping[str, Any] | Result | None) -> Mapping[str, Any] | None:
    """Return the decisions, and any changed constants, that the argument `at` of a study stands for."""
    return {**at.decisions, **at.constants} if isinstance(at, Result) else at


def outcome_of(result: Result) -> str:
    """Return the verdict and the cost in a few words, or why there is no design."""
    cost = quantity(result.cost, unit_of(result.units, "cost"))
    return result.error or f"{result.status}{' and proved' * result.proved}, cost {cost}"
