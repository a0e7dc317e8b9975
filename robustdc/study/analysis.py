"""`analyze`, `verify`, `prove` and `steady_state_design`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from robustdc.envelopes.base import Request
from robustdc.envelopes.enclosure import NoBoundError
from robustdc.errors import OperatingError, SteadyStateError
from robustdc.evaluation.scenarios import located
from robustdc.methods import Enclosure, Method, choose
from robustdc.methods.base import plan
from robustdc.model.problem import Problem, chosen, design_of, discrete_decisions
from robustdc.model.structure import Kind
from robustdc.optimisation.discrete import Combinations
from robustdc.optimisation.progress import Progress
from robustdc.optimisation.steady_state import steady_optimum
from robustdc.results import Proof, Result, Status
from robustdc.study import diagnosis
from robustdc.study.pricing import with_discrete_ends, with_prices
from robustdc.study.proof import proof_of, with_proof
from robustdc.study.resources import Study
from robustdc.study.summary import summarise
from robustdc.study.what_if import FixedDesign
from robustdc.verification import verify_design
from robustdc.verification.evidence import verdict


def analyze(
    problem: Problem,
    at: Mapping[str, Any] | Result | None = None,
    method: str | Method = "auto",
    *,
    constants: Mapping[str, Any] | None = None,
    seed: int = 0,
    workers: int = 1,
    executor: Any = None,
) -> Result:
    """Return a method's envelopes and cost at a fixed design, without verifying it.

    The status is `unverified` if the envelopes fit the limits, and `infeasible` if they do not.

    Parameters
    ----------
    problem, method, seed, workers, executor
        As for `design`.
    at
        Decisions by name, or a result. Those left out keep their start values. It may name constants too.
    constants
        Other values by name: for the plant's constants, inputs that nothing drives, uncertain parameters, the ends of
        limits and ranges (`"feed.high"`), or the width of a disturbance's range (`"feed.width"`).
    """
    fixed = FixedDesign.of(problem, at, constants)
    with Study(seed, workers, executor) as study:
        compiled, design, remarks = study.compile(fixed.problem), fixed.design, fixed.notes
        study.display.status("envelope")
        method, notes = choose("auto" if method is None else method, compiled.problem)
        envelope, scenarios = plan(method, compiled.problem, seed).envelope, compiled.uncertainty.initial()
        scenarios += envelope.worse_scenarios(compiled, design, scenarios, seed, every_side=True)
        envelope, more = envelope.refined(compiled, design, scenarios)
        ranges, answers = {}, envelope.complete(compiled, [Request(design, scenario) for scenario in scenarios])
        for scenario, answer in zip(scenarios, answers, strict=True):
            if isinstance(answer, NoBoundError):
                notes += [*remarks, str(answer)]
                return summarise(
                    study, compiled, method, Status.INFEASIBLE, design, {}, None, notes, constants=fixed.constants
                )
            if isinstance(answer, OperatingError):
                raise diagnosis.unworkable(compiled, design, located(answer, compiled.uncertainty.describe(scenario)))
            ranges[scenario] = answer.ranges
        fits = all((compiled.spec.assess(item).excess <= 0).all() for item in ranges.values())
        status = Status.UNVERIFIED if fits else Status.INFEASIBLE
        result = summarise(
            study, compiled, method, status, design, ranges, None, [*notes, *remarks, *more], constants=fixed.constants
        )
        return with_proof(study, compiled, result, method) if isinstance(method, Enclosure) else result


def verify(
    problem: Problem,
    at: Mapping[str, Any] | Result | None = None,
    *,
    constants: Mapping[str, Any] | None = None,
    seed: int = 0,
    workers: int = 1,
    executor: Any = None,
) -> Result:
    """Try to falsify a fixed design on the nonlinear plant, and price it by the worst that is found.

    A proof is tried too, on a small budget. `prove` tries harder.

    Parameters
    ----------
    problem, seed, workers, executor
        As for `design`.
    at
        Decisions by name, or a result. Those left out keep their start values. It may name constants too.
    constants
        Other values by name: for the plant's constants, inputs that nothing drives, uncertain parameters, the ends of
        limits and ranges (`"feed.high"`), or the width of a disturbance's range (`"feed.width"`).
    """
    fixed = FixedDesign.of(problem, at, constants)
    with Study(seed, workers, executor) as study:
        compiled, design, notes = study.compile(fixed.problem), fixed.design, fixed.notes
        study.display.status("verification")
        evidence = verify_design(compiled, design, seed, {})
        if not evidence.records:
            try:
                compiled.operating_point(design, compiled.uncertainty.nominal())
            except SteadyStateError as error:  # nothing could be searched, so the model or its guesses are at fault
                raise diagnosis.unworkable(compiled, design, error) from None
            except OperatingError:
                notes += filter(None, [diagnosis.sign_hint(compiled, design)])
        result = summarise(
            study, compiled, "verify", verdict(evidence), design, {}, evidence, notes, constants=fixed.constants
        )
        return with_proof(study, compiled, result)


def prove(problem: Problem, at: Mapping[str, Any] | Result | None = None) -> Proof:
    """Try to prove that a fixed design holds every limit on the nonlinear plant, for all time.

    Where there is no proof, the answer says why, and for what share of the disturbances' ranges there is one. That
    says nothing against the design: only `verify` can show a violation.

    Parameters
    ----------
    problem
        As for `design`.
    at
        Decisions by name, or a result. Those left out keep their start values. It may name constants too.
    """
    fixed = FixedDesign.of(problem, at, None)
    with Study(0) as study:
        study.display.status("proof")
        return proof_of(study, study.compile(fixed.problem), fixed.design, fixed.notes)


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
    with Study(seed) as study:
        fixed, notes = chosen(problem), []
        if discrete_decisions(problem):
            method = choose("auto", fixed)[0]
            found = Combinations(problem, method, seed, study.compile, Progress(), steady=True, nominal=nominal)
            fixed, notes = found.prepared(found.search(1)[0], None)[0], found.notes()
        compiled = study.compile(fixed, at_rest=True)
        try:
            best = steady_optimum(compiled, nominal=nominal or compiled.structure.kind is Kind.RANDOM, seed=seed)
        except OperatingError as error:
            raise diagnosis.unworkable(compiled, design_of(fixed), error) from None
        status = Status.UNVERIFIED if best.point.feasible else Status.INFEASIBLE
        result = with_prices(
            summarise(study, compiled, "steady-state", status, best.design, best.ranges, None, notes), best
        )
        return with_discrete_ends(result, problem) if discrete_decisions(problem) else result
