"""Variants of a problem: with other constants, with set points that move, or with one of its numbers changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from robustdc._values import finite, frozen_array
from robustdc.errors import InputError, suggest
from robustdc.model.controllers import PI, ControlLaw
from robustdc.model.disturbances import Bounded
from robustdc.model.namespace import named
from robustdc.model.predictive import Predictive
from robustdc.model.problem import Problem, chosen, design_of, structure_of
from robustdc.model.variables import Interval, Real
from robustdc.results import Result, decisions_in
from robustdc.results.wording import listed, quantity, unit_of

_ENDS = ("low", "high")


@dataclass(frozen=True)
class FixedDesign:
    """A problem with its discrete decisions made and some `constants` changed, and its other decisions."""

    problem: Problem
    design: dict[str, float]
    constants: dict[str, Any]

    @classmethod
    def of(
        cls, problem: Problem, at: Mapping[str, Any] | Result | None, constants: Mapping[str, Any] | None
    ) -> FixedDesign:
        """Read the arguments of a study at a fixed design. `at` may name constants too."""
        given = named(decisions_in(at), "at")
        problem = chosen(problem, given)
        known, decisions = constants_of(problem), [*problem.choices, *problem.decisions]
        for name in given.keys() - {*known, *decisions}:
            hint = suggest(name, [*decisions, *known])
            raise InputError(f'"{name}" is not a decision of the problem, nor a constant. {hint}')
        changed = {name: given.pop(name) for name in known if name in given} | named(constants, "constants")
        problem = with_constants(problem, changed)
        values = constants_of(problem)
        return cls(problem, design_of(problem, given), {name: values[name].tolist() for name in changed})

    @property
    def notes(self) -> list[str]:
        """What differs from the problem as it was stated."""
        notes = [
            f"{name} = {self.design[name]:g} lies outside its range, {item.low:g} to {item.high:g}."
            for name, item in self.problem.decisions.items()
            if not item.low <= self.design[name] <= item.high
        ]
        changes = [
            f"{name} = {quantity(x if isinstance(x, float) else str(x), unit_of(self.problem.units, name))}"
            for name, x in self.constants.items()
        ]
        return [f"This is for {listed(changes)}, and not for the problem as it is stated."] * bool(changes) + notes


def constants_of(problem: Problem) -> dict[str, Any]:
    """Return the plant's constants and inputs that nothing replaces or drives."""
    in_use, own = structure_of(problem).equations.constants, {**problem.plant.constants, **problem.plant.inputs}
    return {name: x for name, x in own.items() if name in in_use and name not in chosen(problem).choices}


def with_constants(problem: Problem, changes: Mapping[str, Any]) -> Problem:
    """Return the problem with other values of these constants."""
    known, plant = constants_of(problem), problem.plant
    for name, value in changes.items():
        if name not in known:
            raise InputError(f'"{name}" is not a constant of the problem. {suggest(name, known)}')
        if (shape := frozen_array(value, f'The constant "{name}"').shape) != known[name].shape:
            raise InputError(f'The constant "{name}" has the shape {known[name].shape}, not {shape}.')
    constants = {name: changes.get(name, x) for name, x in plant.constants.items()}
    inputs = {name: changes.get(name, x) for name, x in plant.inputs.items()}
    return problem.replace(plant=dataclasses.replace(plant, constants=constants, inputs=inputs)) if changes else problem


def with_named_setpoints(problem: Problem, signals: Collection[str]) -> tuple[Problem, dict[str, str]]:
    """Return the problem with a name for the set point of each of these controlled signals, and those names.

    A set point may be asked for by its own name too. One that is a number becomes the constant `signal.setpoint`.
    """
    setpoints = {signal: value for law in problem.controllers for signal, value in _setpoints(law).items()}
    own = [value for value in setpoints.values() if isinstance(value, str)]
    names, numbers = {}, dict[str, float]()
    for signal in signals:
        if signal not in setpoints and signal not in own:
            raise InputError(f'No controller has a set point for "{signal}". {suggest(signal, [*setpoints, *own])}')
        value = setpoints.get(signal, signal)
        if callable(value):
            raise InputError(f'The set point of "{signal}" is a function. Move what it reads, by disturbances=.')
        names[signal] = value if isinstance(value, str) else f"{signal}.setpoint"
        numbers |= {} if isinstance(value, str) else {names[signal]: value}
    if not numbers:
        return problem, names
    units = {names[signal]: unit for signal in names if (unit := unit_of(problem.units, signal))}
    plant = dataclasses.replace(problem.plant, constants={**problem.plant.constants, **numbers})
    laws = [_renamed(law, names) for law in problem.controllers]
    return problem.replace(plant=plant, controllers=laws, units={**units, **problem.units}), names


def _setpoints(law: ControlLaw) -> Mapping[str, Any]:
    if isinstance(law, PI) and isinstance(law.measurement, str):
        return {law.measurement: law.setpoint}
    return law.setpoints if isinstance(law, Predictive) else {}


def _renamed(law: Any, names: Mapping[str, str]) -> Any:
    new = {signal: names.get(signal, value) for signal, value in _setpoints(law).items()}
    if not new.keys() & names.keys():
        return law
    changes = {"setpoint": new[str(law.measurement)]} if isinstance(law, PI) else {"setpoints": new}
    return dataclasses.replace(law, **changes)


def varied(problem: Problem, name: str, value: Any) -> Problem:
    """Return the problem with one number changed: a constant, a decision, or an end such as `T.high`.

    An end is that of a limit, of a constraint, or of the range of a decision, disturbance or uncertain parameter.
    """
    constants = constants_of(problem)
    if name in constants:
        return with_constants(problem, {name: value})
    value = finite(value, f'Each value of "{name}"')
    if isinstance(problem.decisions.get(name), Real):
        return problem.replace(decisions={**problem.decisions, name: Real(value, value)})
    groups = {key: "decisions" for key, item in problem.decisions.items() if isinstance(item, Real)}
    plain = [*constants, *groups]
    groups |= {key: "disturbances" for key, item in problem.disturbances.items() if isinstance(item, Bounded)}
    groups |= {key: "uncertain" for key, item in problem.uncertain.items() if isinstance(item, Interval)}
    groups |= dict.fromkeys(problem.constraints, "constraints") | dict.fromkeys(problem.limits, "limits")
    owner, _, end = name.rpartition(".")
    if owner not in groups or end not in _ENDS:
        known = [*plain, *(f"{key}.{side}" for key in groups for side in _ENDS)]
        raise InputError(f'"{name}" is no constant, decision, or end of a limit or range. {suggest(name, known)}')
    items = getattr(problem, groups[owner])
    return problem.replace(**{groups[owner]: {**items, owner: _with_end(items[owner], end, value)}})


def _with_end(item: Any, end: str, value: float) -> Any:
    """A range keeps its start or nominal value, as far as that lies inside."""
    if not hasattr(item, end):  # a limit is a plain pair
        return (value, item[1]) if end == "low" else (item[0], value)
    inside = max if end == "low" else min
    kept = {key: inside(getattr(item, key), value) for key in ("start", "nominal") if hasattr(item, key)}
    return dataclasses.replace(item, **{end: value}, **kept)
