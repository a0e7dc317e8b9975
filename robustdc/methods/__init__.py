"""Methods: each is a named pair of an envelope and a solver, with its settings."""

from __future__ import annotations

from robustdc.errors import InputError, suggest
from robustdc.methods.base import Method, notes_on, suits
from robustdc.methods.baselines import DynOpt, Sequential
from robustdc.methods.enclosure import Enclosure
from robustdc.methods.frequency import Frequency
from robustdc.methods.lyapunov import Gamma, Peak
from robustdc.methods.mu import Mu, MuSim
from robustdc.methods.pse import PSE, PSEStochastic, PSETrust
from robustdc.model.predictive import Predictive
from robustdc.model.problem import Problem, structure_of
from robustdc.model.profiles import Sinusoid
from robustdc.model.step_mpc import StepMPC
from robustdc.model.structure import Kind

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (Gamma, Peak, Mu, MuSim, PSE, PSETrust, PSEStochastic, Frequency, DynOpt, Sequential, Enclosure)
}
_REASONS = {
    Kind.BOUNDED: ("mu-sim", "the disturbances are bounded"),
    Kind.PROFILE: ("pse", "the disturbances are given profiles"),
    Kind.RANDOM: ("pse-stochastic", "the problem has random disturbances or parameters"),
}


def resolve(method: str | Method, problem: Problem) -> tuple[Method, list[str]]:
    """Return the method that a name stands for, with a note if it was chosen automatically."""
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
    return method, notes


def choose(method: str | Method, problem: Problem) -> tuple[Method, list[str]]:
    """Return a method that suits the problem, with the notes that go into its result."""
    method, notes = resolve(method, problem)
    if not suits(method, problem):
        others = ", ".join(name for name, kind in METHODS.items() if suits(kind, problem))
        raise InputError(f"{method.name} does not suit this problem, because {_reason(problem)}. Use one of: {others}.")
    return method, [*notes, *notes_on(method, problem)]


def _automatic(problem: Problem) -> tuple[str, str]:
    laws = [law for law in problem.controllers if isinstance(law, Predictive)]
    if structure_of(problem).finite_horizon and problem.initial:
        return "dynopt", _reason(problem)
    if structure_of(problem).kind is not Kind.PROFILE or not laws:
        return _REASONS[structure_of(problem).kind][0], _reason(problem)
    periodic = not problem.initial and all(isinstance(item, Sinusoid) for item in problem.disturbances.values())
    if periodic and all(isinstance(law, StepMPC) for law in laws):
        return "frequency", "the disturbances are sinusoids and the MPC is unconstrained"
    return "dynopt", "the disturbances are given profiles and the plant is under MPC"


def _reason(problem: Problem) -> str:
    kind = structure_of(problem).kind
    if problem.initial and (kind is Kind.BOUNDED or not problem.disturbances):
        return "the run starts from an initial state, and not from a steady state"
    return _REASONS[kind][1] if problem.disturbances or kind is Kind.RANDOM else "there is no disturbance"
