"""Names that a problem declares and nothing reads. A misspelt disturbance would leave the plant undisturbed."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from robustdc.errors import InputError
from robustdc.model.namespace import Watched
from robustdc.model.objective import STATISTICS, Summary

if TYPE_CHECKING:
    from robustdc.model.problem import Problem


def unread_notes(problem: Problem) -> list[str]:
    """Return a note for each name that seems to have no effect, or refuse one that looks like a misspelling.

    Only the branches taken at the first guesses are seen, which is why the rest are notes and not errors.
    """
    equations, plant = problem._equations, problem.plant
    modelled = equations.read | problem._named_in_profiles() | {name.partition("[")[0] for name in problem.limits}
    if modelled >= {*problem.disturbances, *problem.uncertain, *problem.decisions}:
        return []
    constrained = _read_by(problem, [item.value for item in problem.constraints.values()])
    priced, notes = _read_by(problem, [problem.cost]), []
    spare = {name.lower(): name for name in (*plant.inputs, *plant.constants) if name in equations.constants}
    for kind, names in (("disturbance", problem.disturbances), ("uncertain parameter", problem.uncertain)):
        for name in (name for name in names if name not in modelled | constrained | priced):
            # Under other discrete choices the name may well be read, so then only its case can give it away.
            close = difflib.get_close_matches(name.lower(), spare, n=1, cutoff=1 if problem.choices else 0.7)
            if close and name not in (*plant.inputs, *plant.constants):
                raise InputError(
                    f'Nothing reads the {kind} "{name}", while the plant\'s "{spare[close[0]]}" stays constant. Use '
                    f'that name; or, if the model reads "{name}" on some branch, add it to the plant\'s inputs.'
                )
            notes.append(f'Nothing reads the {kind} "{name}" at the start values, so it may have no effect.')
    for name in (name for name in problem.decisions if name not in modelled | constrained and not problem.choices):
        reader = "Only the cost" if name in priced else "Nothing"
        notes.append(f'{reader} reads the decision "{name}" at the start values, so it may not reach the plant.')
    return notes


def _read_by(problem: Problem, functions: list[Callable[[Any], Any]]) -> set[str]:
    equations, read = problem._equations, set[str]()
    made_up = {name: np.full(len(equations.signals.labels), 1 + 0.1 * i) for i, name in enumerate(STATISTICS)}
    values = vars(Summary(equations, problem._duration).view(equations.first_parameters, made_up))
    for function in functions:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the study reports a fault, on true values
            function(Watched(values, read))
    return read
