"""`design`, `analyze` and `verify`."""

from __future__ import annotations

import dataclasses
import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from robustdc._values import check_progress, whole
from robustdc.errors import OperatingError, SteadyStateError
from robustdc.model.problem import Problem
from robustdc.search.program import Ending
from robustdc.study import diagnosis
from robustdc.study.bench import Bench
from robustdc.study.checkpoint import Checkpoint
from robustdc.study.discrete import Combinations, chosen
from robustdc.study.draws import rest_point
from robustdc.study.evaluation import located, measure_all
from robustdc.study.finalists import best_finalist
from robustdc.study.findings import as_published, findings, verdict
from robustdc.study.fresh_draws import Tally, verify_on_draws
from robustdc.study.methods import Method, choose
from robustdc.study.optimisation import SPARE_STARTS, Candidate, Optimiser, best_of
from robustdc.study.parallel import Pool
from robustdc.study.repair import MAX_REPAIRS, back_off
from robustdc.study.result import Iteration, Result, Status
from robustdc.study.sampling import Sampling
from robustdc.study.scenarios import Scenario
from robustdc.study.screening import worse_scenarios
from robustdc.study.sizing import Beginning, steady_optimum
from robustdc.study.targets import Ranges
from robustdc.study.verification import Verification, verify_design

INTERRUPTED = "Interrupted: this is the best design so far, and it has not been verified."
_STARTS_BEFORE_GIVING_UP = 3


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
    """Find the cheapest decisions that hold every limit, and attack the answer on the nonlinear plant.

    The optimum is local. An interrupt (Ctrl-C) returns the best design so far with the status `stopped`.

    Parameters
    ----------
    problem
        What to design.
    method
        A name such as `"mu"`, or an object with settings such as `Gamma(multiple=2)`.
    repair
        If the attack breaks a limit, back off by the shortfall and solve again. If false, report the method's own
        design with its verdict.
    starts
        The number of searches: one from the start values, and the rest from points spread over the ranges.
    seed
        For those points and for the random part of the attack.
    progress
        Called with each `Iteration`.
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
    with _Study(chosen(problem, None), method, seed, Pool(workers, executor)) as study:
        if checkpoint is not None:
            discrete = {"discrete decisions": problem._discrete} if problem._discrete else {}
            progress = study.resume(checkpoint, {"starts": starts, "repair": repair, **discrete}, progress)
        if problem._discrete:
            return _design_discrete(study, problem, starts, repair, progress)
        return _design_continuous(study, starts, repair, progress)


def analyze(
    problem: Problem,
    at: Mapping[str, Any] | Result | None = None,
    method: str | Method = "auto",
    *,
    seed: int = 0,
    workers: int = 1,
    executor: Any = None,
) -> Result:
    """Return a method's envelopes and cost at a fixed design, without attacking it.

    The status is `unverified` if the envelopes fit the limits, and `infeasible` if they do not.

    Parameters
    ----------
    problem, method, seed, workers, executor
        As for `design`.
    at
        Decisions by name, or a result. Those left out keep their start values.
    """
    with _Study(chosen(problem, at), method, seed, Pool(workers, executor)) as study:
        decisions = study.decisions(at)
        bench, envelope = study.bench, study.method._envelope(study.bench.problem)
        scenarios = bench.uncertainty.initial()
        scenarios += worse_scenarios(bench, envelope, decisions, scenarios, seed, every_side=True)
        if isinstance(envelope, Sampling):
            envelope, note = dataclasses.replace(envelope, seed=seed).grown(bench, decisions, scenarios)
            study.notes.append(note)
        ranges, results = {}, measure_all(bench, envelope, [(decisions, s, None, "full") for s in scenarios])
        for scenario, result in zip(scenarios, results, strict=True):
            if isinstance(result, OperatingError):
                raise diagnosis.unworkable(bench, decisions, located(result, bench.uncertainty.describe(scenario)))
            ranges[scenario] = result.ranges
        fits = all((bench.targets.assess(item).excess <= 0).all() for item in ranges.values())
        return study.result(Status.UNVERIFIED if fits else Status.INFEASIBLE, decisions, ranges, None)


def verify(
    problem: Problem,
    at: Mapping[str, Any] | Result | None = None,
    *,
    seed: int = 0,
    workers: int = 1,
    executor: Any = None,
) -> Result:
    """Attack a fixed design on the nonlinear plant, and price it by the worst that is found.

    Parameters
    ----------
    problem, seed, workers, executor
        As for `design`.
    at
        Decisions by name, or a result. Those left out keep their start values.
    """
    with _Study(chosen(problem, at), None, seed, Pool(workers, executor)) as study:
        decisions, bench = study.decisions(at), study.bench
        verification = study.verification(decisions, [])
        if not verification.records:
            try:
                rest_point(bench, decisions, bench.uncertainty.nominal())
            except SteadyStateError as error:  # nothing could be attacked, so the model or its guesses are at fault
                raise diagnosis.unworkable(bench, decisions, error) from None
            except OperatingError:
                study.notes += filter(None, [diagnosis.sign_hint(bench, decisions)])
        return study.result(verdict(bench, verification), decisions, {}, verification)


def steady_state_design(problem: Problem, *, nominal: bool = False, seed: int = 0) -> Result:
    """Find the cheapest decisions that hold every limit at steady state, ignoring all transients.

    The status is `unverified`, or `infeasible`. Such a design usually breaks its limits in motion; `verify` shows how.

    Parameters
    ----------
    problem, seed
        As for `design`.
    nominal
        If true, or if anything is random, only the nominal disturbances and parameters count. Otherwise every value of
        the parameters does, at each corner of the disturbances' bounding box.
    """
    with _Study(chosen(problem, None), None, seed) as study:
        if problem._discrete:
            found = Combinations(problem, study.method, seed, study.bench_for, steady=True, nominal=nominal)
            study.bench = study.bench_for(found.prepared(found.search(1)[0], None)[0])
            study.notes += found.notes()
        try:
            program, point = steady_optimum(study.bench, nominal=nominal or problem._kind == "random", seed=seed)
        except OperatingError as error:
            raise diagnosis.unworkable(study.bench, study.decisions(None), error) from None
        status, best = Status.UNVERIFIED if point.feasible else Status.INFEASIBLE, Candidate(program, point)
        return dataclasses.replace(study.result(status, best.design, best.ranges, None), method="steady-state")


class _Study:
    """What the studies share: the clock, the compiled problem, the notes, and one thread for linear algebra."""

    def __init__(self, problem: Problem, method: str | Method | None, seed: int, pool: Pool | None = None) -> None:
        self._began, self.seed = time.perf_counter(), whole(seed, "seed", least=0)
        self.bench = Bench(problem, pool)
        self._named = method is not None
        self.method, notes = choose("auto" if method is None else method, problem)
        self.notes = [*(notes if self._named else []), *problem._notes, *filter(None, [self.bench.loop.note])]

    def __enter__(self) -> _Study:
        self._limits = threadpool_limits(1)  # the matrices are small, and threads would change the rounding
        return self

    def __exit__(self, *_: object) -> None:
        self._limits.restore_original_limits()
        self.bench.pool.close()
        if self.bench.checkpoint:
            self.bench.checkpoint.save()

    def resume(
        self, path: str | os.PathLike[str], options: Mapping[str, Any], progress: Callable[[Iteration], None] | None
    ) -> Callable[[Iteration], None]:
        """Open a checkpoint, and return `progress` extended to note each design in it."""
        method = {"method": self.method.name, "settings": self.method._settings(), "seed": self.seed}
        journal = Checkpoint(path, {**self.bench.fingerprint, **method, **options})
        if journal.start and "discrete decisions" not in options:
            self.bench = Bench(journal.restarted(self.bench.problem), self.bench.pool)
            self.notes.append("The checkpoint is from another version, so the search began at its latest design.")
        self.bench.checkpoint = journal

        def noting(step: Iteration) -> None:
            journal.decisions = step.decisions
            if progress:
                progress(step)

        return noting

    def bench_for(self, problem: Problem) -> Bench:
        """Compile another combination of the discrete decisions, on the same workers and checkpoint."""
        bench = Bench(problem, self.bench.pool)
        bench.checkpoint = self.bench.checkpoint
        if bench.checkpoint:
            bench.fingerprint["choices"] = repr(problem.choices)
        return bench

    def decisions(self, at: Mapping[str, Any] | Result | None) -> dict[str, float]:
        problem = self.bench.problem
        decisions = problem._design(at.decisions if isinstance(at, Result) else at)
        for name, item in problem.decisions.items():
            if not item.low <= decisions[name] <= item.high:
                self.notes.append(
                    f"{name} = {decisions[name]:g} lies outside its range, {item.low:g} to {item.high:g}."
                )
        return decisions

    def verification(self, decisions: Mapping[str, float], first: Iterable[Scenario]) -> Verification:
        """Verify a design in the way that the problem's disturbances call for, whatever the method."""
        with self.bench.afresh():
            if self.bench.problem._kind == "random":
                return verify_on_draws(self.bench, decisions, self.seed)
            return verify_design(self.bench, decisions, first, self.seed)

    def result(
        self,
        status: Status,
        decisions: Mapping[str, float],
        predicted: Mapping[Scenario, Ranges],
        verification: Verification | None,
        **more: Any,
    ) -> Result:
        fields = findings(self.bench, decisions, predicted, verification)
        self.notes += [*(verification.notes if verification else []), *self.bench.pool.notes]
        if self.bench.checkpoint and self.bench.checkpoint.reused:
            self.notes.append(f"{self.bench.checkpoint.reused} finished jobs were taken from the checkpoint.")
        for breakdown in [item for item in verification.breakdowns if not item.conclusive][:1] if verification else ():
            self.notes.append(f"The verification could not be completed: {breakdown.message}")
        return Result(
            self.bench.problem.name,
            self.method.name if self._named else "verify",
            status,
            **fields,
            **more,
            notes=self.notes,
            settings=self.method._settings() if self._named else {},
            simulations=self.bench.loop.simulations,
            seconds=time.perf_counter() - self._began,
            seed=self.seed,
        )


def _design_discrete(
    study: _Study, problem: Problem, starts: int, repair: bool, progress: Callable[[Iteration], None] | None
) -> Result:
    found, notes = Combinations(problem, study.method, study.seed, study.bench_for, progress), study.notes
    try:
        cells = found.search(starts)
    except KeyboardInterrupt:
        study.notes.append(INTERRUPTED)
        best = min(found.history, key=lambda step: (step.violation, step.cost), default=None)
        result = study.result(Status.STOPPED, study.decisions(None), {}, None, history=found.history)
        return dataclasses.replace(result, decisions=best.decisions, cost=best.cost) if best else result

    def finish(fixed: Problem, method: Method) -> Result:
        study.bench, study.method, study.notes = study.bench_for(fixed), method, list(notes)
        return _design_continuous(study, starts, repair, progress)

    settings = study.method._settings()
    return dataclasses.replace(best_finalist(found, cells, finish, repair=repair), settings=settings)


def _design_continuous(
    study: _Study, starts: int, repair: bool, progress: Callable[[Iteration], None] | None
) -> Result:
    optimiser = Optimiser(study.bench, study.method, study.seed, progress)
    try:
        return _design(study, optimiser, starts, repair)
    except KeyboardInterrupt:
        best = optimiser.best
        study.notes.append(INTERRUPTED)
        if best is None:
            return study.result(Status.STOPPED, study.decisions(None), {}, None)
        if best.program.guide_only:
            study.notes.append("Its envelope is that of the linearised loop.")
        return study.result(Status.STOPPED, best.design, best.ranges, None, history=optimiser.history)


def _design(study: _Study, optimiser: Optimiser, starts: int, repair: bool) -> Result:
    bench, beginning = study.bench, optimiser.begin()
    study.notes += beginning.notes
    candidate, verification, repairs = _multistart(study, optimiser, beginning, starts), None, 0
    published = as_published(bench, candidate.point.cost, candidate.ranges, None)
    study.notes += optimiser.notes
    while candidate.point.feasible:
        optimiser.best = candidate
        optimiser.announce("verification", candidate)
        verification = study.verification(candidate.design, optimiser.scenarios)
        if not repairs:
            published = as_published(bench, candidate.point.cost, candidate.ranges, verification)
        status = verdict(bench, verification)
        in_doubt = status is Status.STOPPED and isinstance(verification, Tally) and bool(verification.aims)
        if not (status is Status.VIOLATED or in_doubt) or not repair or repairs == MAX_REPAIRS or not bench.free:
            break
        broken = " and ".join(str(bench.targets.limits[index]) for index in verification.broken_limits(bench))
        back_off(optimiser, candidate.design, verification, repairs)
        repairs, optimiser.stage = repairs + 1, f"repair {repairs + 1}"
        try:
            repaired = optimiser.solve(candidate.point.x, steer=False, resume=True)
        except OperatingError as error:
            study.notes.append(f"Repair found no design at which the loop works: {error}")
            break
        what = "the fresh draws left a limit in doubt" if in_doubt else f"the attack broke {broken or 'the loop'}"
        study.notes.append(
            f"Repair {repairs}: {what} at a cost of {candidate.point.cost:.6g}, "
            "so the envelope was backed off by the shortfall."
        )
        candidate, verification = repaired, None
    if not candidate.point.feasible:
        ending = candidate.ending if candidate.ending is Ending.OUT_OF_BUDGET else Ending.STALLED
        study.notes.append(f"The search {ending} while infeasible.")
    elif candidate.ending is Ending.OUT_OF_BUDGET:
        study.notes.append(f"The search {candidate.ending}, so a cheaper design may lie nearby.")
    status = verdict(bench, verification) if verification else Status.INFEASIBLE
    ranges = _every_side(candidate)
    result = study.result(status, candidate.design, ranges, verification, repairs=repairs, history=optimiser.history)
    if status is Status.INFEASIBLE:
        result.notes.append(diagnosis.conflict(result.limits))
    elif beginning.steady_cost is not None and result.verified:
        extra = 0 if np.isclose(result.cost, beginning.steady_cost, 1e-9, 0) else result.cost - beginning.steady_cost
        result.notes.append(f"Backing off costs {extra:.6g} over the steady state's {beginning.steady_cost:.6g}.")
    return dataclasses.replace(result, published=published, steady_cost=beginning.steady_cost)


def _multistart(study: _Study, optimiser: Optimiser, beginning: Beginning, starts: int) -> Candidate:
    bench = study.bench
    decisions = bench.problem._design(None)
    first = beginning.x

    def solve(x: Any, steer: bool = True) -> Candidate | OperatingError:
        try:
            return optimiser.solve(x, steer=steer)
        except OperatingError as error:
            return error

    found = [solve(x) for x in [first, *optimiser.starts(starts - 1)]]
    try:
        best = best_of(found)
    except OperatingError as error:
        raise diagnosis.unworkable(bench, decisions, error, SPARE_STARTS * bool(bench.free)) from None
    # The linearisation, or the start, may have misled the search. A staged search is defined by its start.
    if not best.point.feasible and bench.free and beginning.search is None:
        if optimiser.envelope.guided or beginning.steady_cost is not None:
            found.append(solve(bench.position_of(decisions), steer=False))
        for x in optimiser.starts(max(_STARTS_BEFORE_GIVING_UP - starts, 0)):
            if not best_of(found).point.feasible:
                found.append(solve(x))
    if not np.allclose(bench.position_of(optimiser.history[0].decisions), first):
        where = "the start values" if beginning.steady_cost is None else "that optimum"
        study.notes.append(f"The loop does not work at {where}, so the search began elsewhere.")
    if starts > 1:
        costs = [f"{x.point.cost:.6g}" if isinstance(x, Candidate) and x.point.feasible else "none" for x in found]
        study.notes.append(f"Costs from {len(found)} starts: {', '.join(costs)}.")
    return best_of(found)


def _every_side(candidate: Candidate) -> dict[Scenario, Ranges]:
    """Return the search's envelopes, with the sides that it left to the guide worked out in full."""
    program, ranges = candidate.program, candidate.ranges
    if not program.envelope.guided:
        return ranges
    jobs = [(candidate.design, s, m, "rest") for s, m in zip(ranges, candidate.point.data, strict=True)]
    results = zip(measure_all(program.bench, program.envelope, jobs), candidate.point.data, strict=True)
    return program.ranges([old if isinstance(new, OperatingError) else new for new, old in results])
