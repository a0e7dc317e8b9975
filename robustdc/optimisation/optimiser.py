"""Solve a method's subproblem: from several starts, first on the surrogate, and adding worse scenarios."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Envelope, Surrogate
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import latin_hypercube
from robustdc.methods.base import Method, Plan, plan
from robustdc.model.problem import design_of
from robustdc.optimisation.back_off import with_range_margin
from robustdc.optimisation.exchange import exchange_scenarios
from robustdc.optimisation.progress import Progress
from robustdc.optimisation.steady_state import Beginning, begin
from robustdc.optimisation.subproblem import BackOff, ScenarioSet, Solution, Subproblem
from robustdc.solvers.program import Point, Solver
from robustdc.solvers.pse import PSESolver
from robustdc.worst_case.cuts import DrawsCut

#: Designs tried when the loop does not work at the start.
SPARE_STARTS = 40
_STARTS_BEFORE_GIVING_UP = 3
#: The designs on the path that are tried again after a cut, unless the answer misses it by less than this scaled
#: excess.
_REVISITED, _NEAR = 6, 0.3


@dataclass(frozen=True, eq=False)
class Optimiser:
    """One method at work on one problem. Its methods raise `OperatingError` if the loop works at no design tried."""

    compiled: CompiledProblem
    plan: Plan
    beginning: Beginning
    seed: int
    progress: Progress

    @classmethod
    def of(cls, compiled: CompiledProblem, method: Method, seed: int, progress: Progress) -> Optimiser:
        """Return the optimiser, with the method's start worked out."""
        made = plan(method, compiled.problem, seed)
        return cls(compiled, made, begin(compiled, made, seed), seed, progress)

    def solve(self, x: Array, earlier: Solution | None = None, *, presolve: bool = True) -> Solution:
        """Solve from `x`, over the scenarios and on the envelope that an `earlier` solution ended with."""
        scenarios = earlier.scenarios if earlier else dict.fromkeys(self.compiled.uncertainty.initial(), BackOff())
        envelope, solver = earlier.envelope if earlier else self.plan.envelope, self.beginning.solver
        if presolve and self.plan.presolver:
            rough = self._exchange(Surrogate(envelope), self.plan.presolver, scenarios, x, "search")
            x, scenarios = rough.point.x, rough.scenarios
            solver = solver.resumed() if isinstance(solver, PSESolver) else solver
        return self._finished(self._exchange(envelope, solver, scenarios, x, "search"), "search")

    def resolve(self, scenarios: ScenarioSet, earlier: Solution, stage: str) -> Solution:
        """Solve over other scenarios, from an earlier answer.

        A counterexample may show that answer to be far off, so then the start is the best design that was visited.
        """
        solver, x = self._resumed(self.beginning.solver, scenarios), earlier.point.x
        if any(not isinstance(cut, DrawsCut) for back_off in scenarios.values() for cut in back_off.cuts):
            path = np.unique([self.beginning.x, *self.progress.path], axis=0)
            path = path[np.argsort(np.abs(path - x).max(axis=1))]
            spread = np.append(np.linspace(0, len(path) - 1, _REVISITED), np.geomspace(1, len(path), _REVISITED) - 1)
            program = Subproblem(self.compiled, earlier.envelope, scenarios, scales=earlier.program.scales)
            trials = program.evaluate([x, *path[np.unique(spread.round().astype(int))]])
            works = [trial for trial in trials if isinstance(trial, Point)]
            near = works and works[0] is trials[0] and works[0].violation < _NEAR
            best = min(works, key=lambda point: point.rank, default=earlier.point)
            x = x if near and not (best.feasible and best.cost < works[0].cost) else best.x
        return self._finished(self._exchange(earlier.envelope, solver, scenarios, x, stage), stage)

    def afresh(self, stalled: Solution, stage: str) -> Solution:
        """Solve from the start values over the scenarios on which a resumed search ended infeasible."""
        x = self.compiled.position_of(design_of(self.compiled.problem))
        try:
            whole = self._exchange(stalled.envelope, self.beginning.solver, stalled.scenarios, x, stage)
            return self._finished(whole, stage) if whole.point.feasible else stalled
        except OperatingError:
            return stalled

    def multistart(self, starts: int) -> Solution:
        """Return the best solution from the method's own start and `starts - 1` others, with the scenarios of all."""
        compiled, beginning = self.compiled, self.beginning
        found: list[Solution | OperatingError] = []

        def attempt(x: Array, presolve: bool = True) -> None:
            earlier = next((item for item in reversed(found) if isinstance(item, Solution)), None)
            try:
                found.append(self.solve(x, earlier, presolve=presolve))
            except OperatingError as error:
                found.append(error)

        for x in [beginning.x, *self._spread(starts - 1)]:
            attempt(x)
        # The linearisation, or the start, may have misled the solver. A staged solver is defined by its start.
        if not _best_of(found).point.feasible and compiled.free and not self.plan.start.staged:
            if self.plan.envelope.has_surrogate or beginning.steady_cost is not None:
                attempt(compiled.position_of(design_of(compiled.problem)), presolve=False)
            for x in self._spread(max(_STARTS_BEFORE_GIVING_UP - starts, 0)):
                if not _best_of(found).point.feasible:
                    attempt(x)
        notes = [*beginning.notes, *(note for item in found if isinstance(item, Solution) for note in item.notes)]
        if not np.allclose(self.progress.path[0], beginning.x):
            where = "the start values" if beginning.steady_cost is None else "that optimum"
            notes.append(f"The loop does not work at {where}, so the search began elsewhere.")
        if starts > 1:
            costs = [f"{x.point.cost:.6g}" if isinstance(x, Solution) and x.point.feasible else "none" for x in found]
            notes.append(f"Costs from {len(found)} starts: {', '.join(costs)}.")
        return dataclasses.replace(_best_of(found), notes=tuple(notes))

    def _exchange(
        self, envelope: Envelope[Any], solver: Solver, scenarios: ScenarioSet, x: Array, stage: str
    ) -> Solution:
        def solve(scenarios: ScenarioSet, x: Array, solver: Solver) -> Solution:
            program = Subproblem(self.compiled, envelope, scenarios, partial(self.progress.visit, stage))
            return program.started(self._from(x)).improved_by(solver)

        def again(more: ScenarioSet, last: Solution) -> Solution:
            return solve(more, last.point.x, self._resumed(solver, more))

        return exchange_scenarios(solve(scenarios, x, solver), again, self.seed)

    @staticmethod
    def _resumed(solver: Solver, scenarios: ScenarioSet) -> Solver:
        """A trust region keeps its full size unless the worst cases that it will meet are known already."""
        known = any(back_off.warm_start for back_off in scenarios.values())
        return solver.resumed() if known or isinstance(solver, PSESolver) else solver

    def _finished(self, solution: Solution, stage: str) -> Solution:
        """Return the solution on an envelope that is accurate there, and with the margin that a global search needs."""
        if not solution.point.feasible:
            return solution
        envelope, notes = solution.envelope.refined(self.compiled, solution.design, list(solution.scenarios))
        if envelope != solution.envelope:
            solver = self._resumed(self.beginning.solver, solution.scenarios)
            solution = self._exchange(envelope, solver, solution.scenarios, solution.point.x, stage)
        program = dataclasses.replace(solution.program, envelope=envelope)
        return with_range_margin(dataclasses.replace(solution, program=program, notes=tuple(notes)))

    def _from(self, x: Array) -> Iterator[Array]:
        """Yield `x`; then, in case the loop does not work there, designs on the way to it, and a spread of others."""
        yield x
        path = [*self.beginning.path, *self.progress.path][::-1]
        if path and len(x):
            yield from (path[i] for i in sorted({*(2**k for k in range(len(path).bit_length() - 1)), len(path) - 1}))
        yield from sorted(self._spread(SPARE_STARTS * bool(len(x))), key=lambda other: float(np.abs(other - x).sum()))

    def _spread(self, count: int) -> list[Array]:
        return list(latin_hypercube(count, len(self.compiled.free), np.random.default_rng(self.seed), centred=False))


def _best_of(found: Sequence[Solution | OperatingError]) -> Solution:
    """Return the cheapest feasible solution, or else the least infeasible; raise the first error if all failed."""
    solutions = [item for item in found if isinstance(item, Solution)]
    if not solutions:
        raise next(item for item in found if isinstance(item, OperatingError))

    def rank(item: Solution) -> tuple[bool, float]:
        if item.point.feasible:
            return False, item.point.cost
        excess = np.max([item.program.compiled.spec.assess(ranges).excess for ranges in item.ranges.values()], axis=0)
        return True, float(np.maximum(excess / solutions[0].program.scales, 0).sum())  # each has scales of its own

    return min(solutions, key=rank)
