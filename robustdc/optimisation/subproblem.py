"""The design problem over finitely many scenarios, as plain numbers for a solver."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from robustdc._values import Array, store
from robustdc.envelopes.base import Answers, Envelope, Evaluation, Request
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import NUMERICAL
from robustdc.evaluation.scenarios import Scenario, located
from robustdc.evaluation.specification import Ranges
from robustdc.solvers.program import Ending, Point, Program, Solver, Trial
from robustdc.worst_case.cuts import Cut, DeviationCut, measure_cuts

_log = logging.getLogger(__name__)
_CUT_SCALE = 0.1  # of a damping ratio, and of a multiple of the disturbances' ranges


@dataclass(frozen=True, eq=False)
class BackOff:
    """What is added to an envelope in one scenario: each side becomes `deviation * factor + offset`."""

    factor: Array | float = 1.0
    offset: Array | float = 0.0
    #: For each limit that is a constraint, what is added to its value.
    bias: Array | float = 0.0
    #: An evaluation with the worst histories known, from which the next solve starts.
    warm_start: Evaluation[Any] | None = None
    #: Counterexamples that the envelope missed. Each side is at least what they reach.
    cuts: tuple[Cut, ...] = ()

    def apply(self, ranges: Ranges, cuts: Sequence[Cut] = ()) -> Ranges:
        """Return the widened ranges, given what the cuts reach at their design."""
        deviation = ranges.deviation * self.factor + NUMERICAL * self.factor * np.abs(ranges.deviation) + self.offset
        for cut in (cut for cut in cuts if isinstance(cut, DeviationCut)):
            deviation[cut.side] = max(deviation[cut.side], cut.factor * cut.value)
        return dataclasses.replace(ranges, deviation=deviation, bias=self.bias)


ScenarioSet = Mapping[Scenario, BackOff]


@dataclass(frozen=True, eq=False)
class Subproblem(Program):
    """Each point's data is the envelope's evaluation in each scenario. `scales` are those of the limits."""

    compiled: CompiledProblem
    envelope: Envelope[Any]
    scenarios: ScenarioSet
    listener: Callable[[Solution], None] | None = None
    scales: Array | float = 1.0

    def __post_init__(self) -> None:
        cut = any(back_off.cuts for back_off in self.scenarios.values())  # the surrogate knows nothing of cuts
        store(self, has_surrogate=self.envelope.has_surrogate and not cut, difference=self.envelope.difference)

    def started(self, xs: Iterable[Array]) -> Solution:
        """Return the first of these designs that works, with the limits scaled there; or raise the first's error."""
        errors = []
        for x in xs:
            if isinstance(trial := self.evaluate([x])[0], Point):
                scales = np.fmax.reduce([self.compiled.spec.scales(item) for item in self.ranges(trial.data).values()])
                scaled = dataclasses.replace(self, scales=np.where(scales > 0, scales, 1.0))
                return Solution(scaled, cast(Point, scaled._point(x, trial.data)))
            errors.append(trial)
        raise errors[0]

    def evaluate(self, xs: Sequence[Array], near: Point | None = None) -> list[Trial]:
        return self._points(self.envelope.evaluate, xs, near, improving=True)

    def nearby(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        return self._points(self.envelope.perturb, xs, point)

    def surrogate(self, xs: Sequence[Array], point: Point) -> list[Trial]:
        return self._points(self.envelope.estimate, xs, point)

    def nonsmooth(self, point: Point) -> bool:
        return any(evaluation.elite for evaluation in point.data)

    def pieces(self, point: Point) -> Point:
        count = max(1 if item.pieces is None else len(item.pieces) for item in point.data)
        ranks = [self._point(point.x, [_piece(item, rank) for item in point.data]) for rank in range(count)]
        found = [rank if isinstance(rank, Point) else point for rank in ranks]
        return Point(point.x, np.concatenate([x.costs for x in found]), np.concatenate([x.excess for x in found]))

    def visited(self, point: Point) -> None:
        if self.listener:
            self.listener(Solution(self, point))

    def ranges(self, evaluations: Sequence[Evaluation[Any]]) -> dict[Scenario, Ranges]:
        """Return the ranges that the solver works with, back-off included."""
        pairs = zip(self.scenarios.items(), evaluations, strict=True)
        return {
            scenario: back_off.apply(evaluation.ranges, evaluation.cuts) for (scenario, back_off), evaluation in pairs
        }

    def _points(
        self,
        ask: Callable[[CompiledProblem, list[Request[Any]]], Answers[Any]],
        xs: Sequence[Array],
        near: Point | None,
        *,
        improving: bool = False,
    ) -> list[Trial]:
        known = near.data if near else [back_off.warm_start for back_off in self.scenarios.values()]
        starts, designs = list(zip(self.scenarios, known, strict=True)), [self.compiled.design_at(x) for x in xs]
        answers = ask(self.compiled, requests := [Request(design, *start) for design in designs for start in starts])
        jobs = {
            index: (x.design, x.scenario, answer.state, near_cuts or self.scenarios[x.scenario].cuts, improving)
            for index, (x, answer) in enumerate(zip(requests, answers, strict=True))
            if self.scenarios[x.scenario].cuts and isinstance(answer, Evaluation)
            for near_cuts in [x.near.cuts if near and x.near else ()]
        }
        for index, cuts in zip(jobs, self.compiled.map(measure_cuts, jobs.values()) if jobs else (), strict=True):
            answer = answers[index]
            if isinstance(answer, Evaluation):
                answers[index] = cuts if isinstance(cuts, OperatingError) else dataclasses.replace(answer, cuts=cuts)
        return [self._point(x, answers[i * len(starts) : (i + 1) * len(starts)]) for i, x in enumerate(xs)]

    def _point(self, x: Array, answers: Answers[Any]) -> Trial:
        compiled, evaluations = self.compiled, []
        for scenario, answer in zip(self.scenarios, answers, strict=True):
            if isinstance(answer, OperatingError):
                return located(answer, compiled.uncertainty.describe(scenario))
            evaluations.append(answer)
        assessments = [compiled.spec.assess(item) for item in self.ranges(evaluations).values()]
        costs, excess = np.array([item.cost for item in assessments]), np.array([item.excess for item in assessments])
        if not (np.isfinite(costs).all() and np.isfinite(excess).all()):
            what = "a constraint" if np.isfinite(costs).all() else "the cost"
            return OperatingError(f"{what} is not finite (NaN or infinity).")
        if compiled.problem.combine != "worst":
            costs = np.array([sum(compiled.combined_parts(list(self.scenarios), assessments).values())])
        short = [
            cut.least - cut.value for item in evaluations for cut in item.cuts if not isinstance(cut, DeviationCut)
        ]
        return Point(x, costs, np.append(excess / self.scales, np.divide(short, _CUT_SCALE)), evaluations)


def _piece(evaluation: Evaluation[Any], rank: int) -> Evaluation[Any]:
    if evaluation.pieces is None:
        return evaluation
    return dataclasses.replace(
        evaluation, ranges=dataclasses.replace(evaluation.ranges, deviation=evaluation.pieces[rank])
    )


@dataclass(frozen=True, eq=False)
class Solution:
    """A design that a solver reached, with notes for the reader."""

    program: Subproblem
    point: Point
    ending: Ending | None = None
    notes: tuple[str, ...] = ()

    @property
    def design(self) -> dict[str, float]:
        """The decisions."""
        return self.program.compiled.design_at(self.point.x)

    @property
    def envelope(self) -> Envelope[Any]:
        """The envelope that it was solved on."""
        return self.program.envelope

    @property
    def scenarios(self) -> ScenarioSet:
        """The scenarios that it was solved over."""
        return self.program.scenarios

    @property
    def evaluations(self) -> dict[Scenario, Evaluation[Any]]:
        """The envelope's own answers."""
        return dict(zip(self.scenarios, self.point.data, strict=True))

    @property
    def ranges(self) -> dict[Scenario, Ranges]:
        """Those answers with their back-off."""
        return self.program.ranges(self.point.data)

    def improved_by(self, solver: Solver) -> Solution:
        """Return where a solver gets to from here."""
        outcome = solver.run(self.program, self.point)
        _log.info("%s %s at a cost of %.6g.", type(solver).__name__, outcome.ending, outcome.point.cost)
        return Solution(self.program, outcome.point, outcome.ending)

    def on_every_side(self) -> dict[Scenario, Ranges]:
        """Return `ranges`, with the sides that the solver left to the surrogate worked out in full."""
        requests = [Request(self.design, *pair) for pair in self.evaluations.items()]
        pairs = zip(self.envelope.complete(self.program.compiled, requests), self.point.data, strict=True)
        return self.program.ranges(
            [old if isinstance(new, OperatingError) else dataclasses.replace(new, cuts=old.cuts) for new, old in pairs]
        )
