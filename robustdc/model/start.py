"""Whether a run starts from a steady state."""

from __future__ import annotations

from robustdc.model.namespace import Watched
from robustdc.model.problem import Problem, structure_of
from robustdc.model.structure import initial_values


def is_batch(problem: Problem) -> bool:
    """Say whether `initial` gives every state of the plant, and reads nothing that only a steady state defines."""
    if not problem.initial.keys() >= problem.plant.states.keys():
        return False
    equations, read = structure_of(problem).equations, set[str]()
    values = equations.values(equations.guess, equations.nominal_disturbances, equations.first_parameters)[0]
    initial_values(problem.initial, Watched(values, read))
    fixed = {*equations.constants, *equations.parameters.labels, *equations.disturbances.labels}
    return read & values.keys() <= fixed | _outputs_of_constants(problem, values, fixed)


def _outputs_of_constants(problem: Problem, values: dict[str, object], fixed: set[str]) -> set[str]:
    """Return the outputs that read only `fixed` names, or each other."""
    outputs, known = problem.plant.outputs or {}, set(fixed)
    for name, function in () if callable(outputs) else outputs.items():
        function(Watched(values, read := set[str]()))
        if read & values.keys() <= known:
            known.add(name)
    return known
