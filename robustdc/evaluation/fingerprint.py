"""What tells one problem from another in a checkpoint."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustdc.errors import RobustDCError
from robustdc.evaluation.specification import Ranges, Specification
from robustdc.model.problem import Problem
from robustdc.parallel.checkpoint import digest
from robustdc.simulation.loop import ClosedLoop

#: Mappings that format 1 began without. They count only where they hold something, so that its files still match.
_ADDED = ("Plant.algebraic", "Plant.units", "Plant.uncertain", "Problem.units")


def fingerprint(problem: Problem, loop: ClosedLoop, spec: Specification) -> dict[str, str]:
    """Return digests of what the problem states, and of what its functions do at fixed made-up points."""
    rng, equations = np.random.default_rng(0), loop.equations
    model: list[Any] = []
    cost: list[Any] = []
    for width in (0.01, 0.1, 0.5):
        point = [
            x * (1 + width * rng.random(len(x))) + width * rng.random(len(x)) * (x == 0)
            for x in (equations.guess, equations.nominal_disturbances, equations.first_parameters)
        ]
        with contextlib.suppress(RobustDCError):  # the point may lie outside the model's range
            model += [function(*point) for function in (loop.flow, loop.signals, *loop.jumps)]
        with contextlib.suppress(RobustDCError):
            rest = np.nan_to_num(loop.signals(*point))
            travel = width * rng.random((2, 1)) * (np.abs(rest[spec.rows]) + 1e-3)
            assessment = spec.assess(Ranges(point[2], rest, travel, {"mean": rest * (1 + width), "end": rest}))
            cost += [assessment.cost, assessment.values]
    statement = problem.replace(name="", description="")
    return {"statement": digest(_stated(statement)), "model": digest(_stated(model)), "cost": digest(_stated(cost))}


def _stated(value: Any) -> Any:
    """Return the names and numbers in `value`, to nine digits. Fields at their defaults are left out, so that a later
    version's new options do not change it."""
    if isinstance(value, np.ndarray | np.generic):
        return _stated(value.tolist())
    if isinstance(value, int | float):
        return f"{value:.9g}"
    if isinstance(value, Mapping):
        return [[str(name), _stated(item)] for name, item in value.items()]
    if isinstance(value, list | tuple):
        return [_stated(item) for item in value]
    if dataclasses.is_dataclass(value):
        kind = type(value).__name__
        stated = [f for f in dataclasses.fields(value) if f"{kind}.{f.name}" not in _ADDED or getattr(value, f.name)]
        fields = {f.name: (_stated(getattr(value, f.name)), _stated(f.default)) for f in stated}
        return [kind, {name: given for name, (given, default) in fields.items() if given != default}]
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy distribution
        return [value.dist.name, _stated(value.args), _stated(value.kwds)]
    return value if value is None or isinstance(value, str) else "function" if callable(value) else type(value).__name__
