"""`design`: solve from each start, then verify and back off in turn until nothing is found against the design."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from robustdc._display import Display
from robustdc._values import check_progress, whole
from robustdc.envelopes.base import Surrogate
from robustdc.errors import OperatingError
from robustdc.evaluation.delay_orders import with_needed_orders
from robustdc.methods import choose
from robustdc.methods.base import Identifying, Method
from robustdc.model.problem import Problem, chosen, design_of, discrete_decisions, with_discrete
from robustdc.optimisation.back_off import back_off, by_cuts, past_cuts, released
from robustdc.optimisation.discrete import Combinations
from robustdc.optimisation.exchange import exchange
from robustdc.optimisation.optimiser import SPARE_STARTS, Optimiser
from robustdc.optimisation.progress import Progress
from robustdc.optimisation.subproblem import ScenarioSet, Solution
from robustdc.parallel.checkpoint import Checkpoint
from robustdc.results import Iteration, Result, Status
from robustdc.solvers.program import Ending
from robustdc.study import diagnosis
from robustdc.study.pricing import with_discrete_ends, with_prices
from robustdc.study.proof import with_proof
from robustdc.study.resources import Study
from robustdc.study.summary import as_published, summarise
from robustdc.verification import verify_design
from robustdc.verification.evidence import Evidence, verdict

_log = logging.getLogger(__name__)
INTERRUPTED = "Interrupted: this is the best design so far, and it has not been verified."
_MAX_REPAIRS, _REPAIRS_AFTER_RELEASE, _MAX_REFINEMENTS = 10, 3, 3
#: The share of its cost that a design must promise to save, to be verified in place of one that has been.
_WORTH_VERIFYING = 0.005
#: A repair that moves no decision by this share of its range has not moved the design.
_UNMOVED = 1e-6
#: The most combinations of discrete decisions that are verified.
_SHORTLIST = 4


def design(
    problem: Problem,
    method: str | Method = "auto",
    *,
    repair: bool = True,
    starts: int = 1,
    seed: int = 0,
    progress: Callable[[Iteration], None] | None = None,
    workers: int = 1,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the cheapest decisions that hold every limit, and verify the answer on the nonlinear plant.

    The optimum is local. An interrupt (Ctrl-C) returns the best design so far with the status `stopped`.

    Parameters
    ----------
    problem
        What to design.
    method
        A name such as `"mu"`, or an object with settings such as `Gamma(multiple=2)`.
    repair
        If the verification breaks a limit, back off by the shortfall and solve again. If false, report the method's own
        design with its verdict.
    starts
        The number of searches: one from the start values, and the rest from points spread over the ranges.
    seed
        For those points and for the random part of the verification.
    progress
        Called with each `Iteration`. Without it, a long study shows its progress on a terminal or in a notebook.
    workers, executor
        Where independent jobs run: on this many local processes, or on a `concurrent.futures.Executor` or a Dask
        client. The design does not depend on them.
    checkpoint
        A file that records the work. If it exists, the study resumes from it and ends at the same design.

    Raises
    ------
    InputError
        If the problem is wrong, or the loop works at no design that was tried.
    """
    whole(starts, "starts", most=1000)
    check_progress(progress)
    with Study(seed, workers, executor, live=progress is None) as study:
        first, discrete = chosen(problem), discrete_decisions(problem)
        method, notes = choose("auto" if method is None else method, first)
        if checkpoint is not None:
            options = {
                "method": method.name,
                "settings": dataclasses.asdict(method),
                "starts": starts,
                "repair": repair,
            }
            journal = study.open_checkpoint(
                checkpoint, first, options | ({"discrete decisions": discrete} if discrete else {})
            )
            progress = partial(_journal_step, journal, progress)
            if journal.start and not discrete:
                problem = with_discrete(problem, {}, journal.start)
                notes.append("The checkpoint is from another version, so the search began at its latest design.")
        designer = _Designer(study, notes, starts, repair, partial(_show_step, study.display, progress))
        return designer.discrete(problem, method) if discrete else designer.continuous(problem, method)


def _show_step(display: Display, progress: Callable[[Iteration], None] | None, step: Iteration) -> None:
    display.status(f"{step.stage}, cost {step.cost:.6g}{', outside the limits' * (step.violation > 0)}")
    if progress:
        progress(step)


def _journal_step(journal: Checkpoint, progress: Callable[[Iteration], None] | None, step: Iteration) -> None:
    journal.reached(step.decisions)
    if progress:
        progress(step)


@dataclass(frozen=True)
class _Designer:
    study: Study
    notes: list[str]
    starts: int
    repair: bool
    callback: Callable[[Iteration], None] | None

    def continuous(self, problem: Problem, method: Method) -> Result:
        compiled, progress = self.study.compile(problem), Progress(self.callback)
        try:
            result = self._designed(Optimiser.of(compiled, method, self.study.seed, progress), method)
            return with_proof(self.study, compiled, result, method)
        except KeyboardInterrupt:
            best, notes = progress.best, [*self.notes, INTERRUPTED]
            if best and isinstance(best.envelope, Surrogate):
                notes.append("Its envelope is that of the linearised loop.")
            at, ranges = (best.design, best.ranges) if best else (design_of(problem), {})
            return summarise(
                self.study, compiled, method, Status.STOPPED, at, ranges, None, notes, history=progress.history
            )

    def discrete(self, problem: Problem, method: Method) -> Result:
        """Rank the combinations unverified; then design the best in full, and the next while they may be cheaper."""
        progress = Progress(self.callback)
        found = Combinations(problem, method, self.study.seed, self.study.compile, progress)
        try:
            cells = found.search(self.starts)
        except KeyboardInterrupt:
            compiled, notes = self.study.compile(first := chosen(problem)), [*self.notes, INTERRUPTED]
            result = summarise(
                self.study,
                compiled,
                method,
                Status.STOPPED,
                design_of(first),
                {},
                None,
                notes,
                history=progress.history,
            )
            step = min(progress.history, key=lambda step: (step.violation, step.cost), default=None)
            return dataclasses.replace(result, decisions=step.decisions, cost=step.cost) if step else result
        results: list[Result] = []
        for cell, following in zip(cells[:_SHORTLIST], [*cells[1:], None], strict=False):
            results.append(last := self.continuous(*found.prepared(cell, cell)))
            best = min(results, key=lambda result: (not result.verified, result.cost if result.verified else 0))
            if following is None or found.ranks[following][0] or not self.repair or last.status is Status.STOPPED:
                break
            # A back-off raises a cost, and can so change the order.
            in_order = found.steady or not any(x.repairs for x in results) or best.cost <= found.ranks[following][1]
            if best.verified and in_order:
                break
        notes = [*best.notes, *found.notes()]
        if len(results) > 1:
            names = [found.describe(cell, cells[0]) or "the best" for cell in cells]
            verdicts = (f"{name}: {x.status}, cost {x.cost:.6g}" for name, x in zip(names, results, strict=False))
            notes.append(f"After verification, {'; '.join(verdicts)}.")
        return dataclasses.replace(
            with_discrete_ends(best, problem),
            notes=notes,
            settings=dataclasses.asdict(method),
            history=[*progress.history, *best.history],
            published=results[0].published,
            simulations=found.simulations + sum(result.simulations for result in results),
            seconds=last.seconds,
        )

    def _designed(self, optimiser: Optimiser, method: Method) -> Result:
        compiled, steady_cost = optimiser.compiled, optimiser.beginning.steady_cost
        try:
            first = optimiser.multistart(self.starts)
        except OperatingError as error:
            tried = SPARE_STARTS * bool(compiled.free)
            raise diagnosis.unworkable(compiled, design_of(compiled.problem), error, tried) from None
        optimiser, first = self._with_needed_orders(optimiser, first)
        compiled, (rounds, notes) = optimiser.compiled, self._repaired(optimiser, first, [], _MAX_REPAIRS)
        repairs, (solution, evidence) = len(rounds) - 1, rounds[-1]
        if repairs and evidence and verdict(evidence) is Status.VERIFIED:
            failed = [x for _, x in rounds[:-1] if x]
            solution, evidence, repairs, more = self._released(optimiser, solution, evidence, failed)
            notes += more
        status = verdict(evidence) if evidence else Status.INFEASIBLE
        if not solution.point.feasible:
            ending = solution.ending if solution.ending is Ending.OUT_OF_BUDGET else Ending.STALLED
            notes.append(f"The search {ending} while infeasible.")
        elif solution.ending is Ending.OUT_OF_BUDGET:
            notes.append(f"The search {solution.ending}, so a cheaper design may lie nearby.")
        result = summarise(
            self.study,
            compiled,
            method,
            status,
            solution.design,
            solution.on_every_side(),
            evidence,
            [*self.notes, *first.notes, *notes],
            repairs=repairs,
            history=optimiser.progress.history,
            published=as_published(compiled, first.point.cost, first.ranges, rounds[0][1]),
            steady_cost=steady_cost,
        )
        result = with_prices(result, solution, optimiser.beginning.solver, fitted=isinstance(method, Identifying))
        return dataclasses.replace(result, simulations=compiled.loop.simulations)

    def _with_needed_orders(self, optimiser: Optimiser, first: Solution) -> tuple[Optimiser, Solution]:
        """Solve again for as long as the answer needs closer approximations of its dead times."""
        for _ in range(_MAX_REFINEMENTS):
            if (finer := with_needed_orders(optimiser.compiled, first.design)) is optimiser.compiled:
                break
            finer.loop.simulations = optimiser.compiled.loop.simulations
            closer = dataclasses.replace(optimiser, compiled=finer)
            try:
                optimiser, first = closer, dataclasses.replace(closer.solve(first.point.x, first), notes=first.notes)
            except OperatingError:
                break
        return optimiser, first

    def _released(
        self, optimiser: Optimiser, solution: Solution, evidence: Evidence, failed: list[Evidence]
    ) -> tuple[Solution, Evidence, int, list[str]]:
        """Solve once more without needless margins. Returns the cheaper verified design, the repairs, and notes."""
        repairs = len(failed)
        with contextlib.suppress(OperatingError):
            scenarios, cost = released(solution, evidence), solution.point.cost
            cheaper = optimiser.resolve(scenarios, solution, "release") if scenarios else solution
            if cheaper.point.feasible and cheaper.point.cost < cost - _WORTH_VERIFYING * abs(cost):
                rounds, notes = self._repaired(optimiser, cheaper, failed, _REPAIRS_AFTER_RELEASE)
                last, found = rounds[-1]
                if found and verdict(found) is Status.VERIFIED and last.point.cost < cost:
                    note = f"A design was verified at a cost of {cost:.6g}, and its needless margins were released."
                    return last, found, repairs + len(rounds) - 1, [note, *notes]
        return solution, evidence, repairs, []

    def _repaired(
        self, optimiser: Optimiser, first: Solution, failed: list[Evidence], most: int
    ) -> tuple[list[tuple[Solution, Evidence | None]], list[str]]:
        """Run the cutting-set method with the verification as its oracle. Returns its rounds, and notes on them.

        `failed` are the verifications that called for the repairs so far.
        """
        compiled, notes, before = optimiser.compiled, [], len(failed)
        rounds: list[tuple[Solution, Evidence | None]] = []
        most = most if self.repair and compiled.free else 0

        def solve(scenarios: ScenarioSet, last: Solution) -> Solution:
            stage, evidence = f"repair {before + len(rounds)}", rounds[-1][1]
            solution = optimiser.resolve(scenarios, last, stage)
            # A factor that was measured far away may rule out every design. A cut rules out only those that fail.
            if not solution.point.feasible and evidence and (cuts := by_cuts(last, evidence, scenarios)):
                solution = optimiser.resolve(cuts, last, stage)
            elif evidence and np.allclose(solution.point.x, last.point.x, rtol=0, atol=_UNMOVED):
                wider = past_cuts(last, evidence, scenarios)
                solution = optimiser.resolve(wider, last, stage) if wider else solution
            return (
                solution
                if solution.point.feasible or optimiser.plan.start.staged
                else optimiser.afresh(solution, stage)
            )

        def oracle(solution: Solution) -> Evidence:
            optimiser.progress.verifying(solution)
            hints = {scenario: evaluation.elite for scenario, evaluation in solution.evaluations.items()}
            provisional = len(rounds) < most // 2  # the later repairs need the very worst case
            seed, earlier = self.study.seed, [*failed, *(x for _, x in rounds if x)]
            return verify_design(compiled, solution.design, seed, hints, provisional=provisional, earlier=earlier)

        def tighten(solution: Solution, evidence: Evidence, done: int) -> ScenarioSet | None:
            status = verdict(evidence)
            in_doubt = status is Status.STOPPED and bool(evidence.aims)
            at_the_edge = any(failure.waveform is not None for _, failure in evidence.failures[:1])
            if not (status is Status.VIOLATED or in_doubt or at_the_edge):
                return None
            broken = " and ".join(str(compiled.spec.limits[index]) for index in evidence.broken) or "the loop"
            what = "the fresh draws left a limit in doubt" if in_doubt else f"the verification broke {broken}"
            notes.append(
                f"Repair {before + done + 1}: {what} at a cost of {solution.point.cost:.6g}, "
                "so the envelope was backed off by the shortfall."
            )
            _log.info(notes[-1])
            return back_off(solution, evidence, done)

        try:
            for found in exchange(first, solve, oracle, tighten, most):
                rounds.append(found)
        except OperatingError as error:
            if not notes:
                raise
            notes[-1] = f"Repair found no design at which the loop works: {error}"
        return rounds, notes
