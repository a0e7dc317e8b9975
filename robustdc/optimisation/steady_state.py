"""The steady-state design: where the back-off methods and the baselines begin, and the base price of backing off."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.steady_state import SteadyStateEnvelope
from robustdc.errors import InputError, OperatingError, suggest
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.methods.base import Plan, Start
from robustdc.model.problem import design_of
from robustdc.model.structure import Kind
from robustdc.optimisation.exchange import exchange_scenarios
from robustdc.optimisation.subproblem import BackOff, ScenarioSet, Solution, Subproblem
from robustdc.solvers.program import Point, Solver
from robustdc.solvers.restarts import Staged
from robustdc.solvers.sqp import SQP

_NUDGE = 0.02
_AS_A_START = 1e-5


@dataclass(frozen=True, eq=False)
class Beginning:
    """Where a method starts, and its solver, which may depend on that."""

    x: Array
    solver: Solver
    #: The cost of the steady-state optimum, if that is the start, and the way there from the start values.
    steady_cost: float | None = None
    path: Sequence[Array] = ()
    notes: Sequence[str] = ()


def steady_optimum(compiled: CompiledProblem, *, nominal: bool, seed: int, tolerance: float = 1e-8) -> Solution:
    """Minimise the cost over the steady states, from the start values. Raises `OperatingError` if those do not work.

    The tunings do not enter, and keep their start values.
    """

    def solve(scenarios: ScenarioSet, last: Solution | None = None) -> Solution:
        x = last.point.x if last else compiled.position_of(design_of(compiled.problem))
        program = Subproblem(compiled, SteadyStateEnvelope(corners=not nominal), scenarios)
        return program.started([x]).improved_by(SQP(tolerance=tolerance))

    if nominal:
        return solve({compiled.uncertainty.nominal(): BackOff()})
    return exchange_scenarios(solve(dict.fromkeys(compiled.uncertainty.initial(), BackOff())), solve, seed)


def begin(compiled: CompiledProblem, plan: Plan, seed: int) -> Beginning:
    """Return the steady-state optimum that the plan asks for; failing that the nominal one, or the start values."""
    start, given = plan.start, compiled.position_of(design_of(compiled.problem))
    for name in {*(start.tunings or ()), *start.overdesign} - compiled.free.keys():
        raise InputError(f'"{name}" is not a free decision of the problem. {suggest(name, compiled.free)}')
    if compiled.batch and start.staged:
        _require_steady_state(compiled)
    elif compiled.batch:  # a steady state, if there is one, says little about the run
        start = dataclasses.replace(start, at="given")
    notes = [] if start.at == "given" else ["No steady-state design meets the limits, so the start values were used."]
    beginning = Beginning(given, plan.solver, notes=notes)
    for kind in {"steady": ("multi-scenario", "nominal"), "nominal": ("nominal",), "given": ()}[start.at]:
        if kind == "multi-scenario" and compiled.structure.kind is Kind.RANDOM:  # a distribution has no worst value
            continue
        try:
            point = steady_optimum(compiled, nominal=kind == "nominal", seed=seed, tolerance=_AS_A_START).point
        except OperatingError:
            continue
        if point.feasible:
            notes = [f"The search began at the {kind} steady-state optimum."]
            beginning = Beginning(point.x, plan.solver, point.cost, list(np.linspace(given, point.x, 17)), notes)
            break
    return _staged(compiled, beginning, start) if start.staged else beginning


def _require_steady_state(compiled: CompiledProblem) -> None:
    try:
        compiled.steady_point(design_of(compiled.problem), compiled.uncertainty.nominal(), unstable=True)
    except OperatingError:
        raise InputError("sequential sizes at steady state, and this run has none. Use dynopt or pse.") from None


def _staged(compiled: CompiledProblem, beginning: Beginning, start: Start) -> Beginning:
    """Return the beginning with any overdesign, and with a solver that moves tunings and sizes in turn."""
    listed = np.array([name in (start.tunings or ()) for name in compiled.free], dtype=bool)
    tuned, design = (
        _tunings(compiled, beginning.x) if start.tunings is None else listed,
        compiled.design_at(beginning.x),
    )
    for name, factor in start.overdesign.items():
        design[name] = float(np.clip(design[name] * factor, compiled.free[name].low, compiled.free[name].high))
    notes = [
        *beginning.notes,
        f"Tuned after the sizing: {', '.join(itertools.compress(compiled.free, tuned)) or 'nothing'}.",
    ]
    solver = Staged(beginning.solver, tuned, resize=not start.overdesign)
    return dataclasses.replace(beginning, x=compiled.position_of(design), solver=solver, notes=notes)


def _tunings(compiled: CompiledProblem, x: Array) -> Array:
    """Say which decisions change neither the cost nor any state or input of the plant at steady state."""
    program = Subproblem(compiled, SteadyStateEnvelope(corners=False), {compiled.uncertainty.nominal(): BackOff()})
    plant, equations = compiled.problem.plant, compiled.loop.equations
    rows = [row for name in (*plant.states, *plant.inputs) for row in equations.signals.rows.get(name, ())]
    rows = [row for row in rows if equations.signals.labels[row] not in compiled.problem.decisions]
    trials = program.evaluate([x, *(x + np.diag(np.where(x < 0.5, _NUDGE, -_NUDGE)))])
    seen = [np.append(t.costs, t.data[0].ranges.nominal[rows]) if isinstance(t, Point) else np.nan for t in trials]
    return np.array([np.allclose(other, seen[0], rtol=1e-8, atol=1e-12) for other in seen[1:]], dtype=bool)
