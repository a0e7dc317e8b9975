"""Methods: each is a named pair of an envelope and a search, with its settings."""

from __future__ import annotations

from robustdc.errors import InputError, suggest
from robustdc.model.problem import Problem
from robustdc.study.methods.base import Method
from robustdc.study.methods.lyapunov import Gamma, Peak
from robustdc.study.methods.mu import Mu, MuSim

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
