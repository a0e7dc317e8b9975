"""Variants of a problem: with other constants, with set points that move, or with one of its numbers changed."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import finite, frozen_array
from robustdc.errors import InputError, suggest
from robustdc.model.controllers import PI, ControlLaw
from robustdc.model.disturbances import Bounded
from robustdc.model.namespace import named
from robustdc.model.predictive import Predictive
from robustdc.model.problem import Problem, chosen, design_of, structure_of
from robustdc.model.uncertain import Weighted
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
        """Read the arguments of a study at a fixed design. `at` may name whatever `constants` may."""
        given = named(decisions_in(at), "at")
        problem = chosen(problem, given)
        decisions = [*problem.choices, *problem.decisions]
        known = [name for name in _numbers(problem) if name.partition(".")[0] not in decisions]
        for name in given.keys() - {*known, *decisions}:
            hint = suggest(name, [*decisions, *known])
            raise InputError(f'"{name}" is not a decision of the problem, nor a constant. {hint}')
        changed = {name: given.pop(name) for name in list(given) if name in known} | named(constants, "constants")
        for name, value in changed.items():
            if name not in known:
                raise InputError(f'"{name}" is not a constant of the problem. {suggest(name, known)}')
            problem = varied(problem, name, value)
        values = {name: np.asarray(x, dtype=float).tolist() for name, x in changed.items()}
        return cls(problem, design_of(problem, given), values)

    @property
    def notes(self) -> list[str]:
        """What differs from the problem as it was stated."""
        notes = [
            f"{name} = {self.design[name]:g} lies outside its range, {item.low:g} to {item.high:g}."
            for name, item in self.problem.decisions.items()
            if not item.low <= self.design[name] <= item.high
        ]
        changes = [
            f"{name} = {quantity(x if isinstance(x, float) else str(x), unit_of_number(self.problem, name))}"
            for name, x in self.constants.items()
        ]
        return [f"This is for {listed(changes)}, and not for the problem as it is stated."] * bool(changes) + notes


def constants_of(problem: Problem) -> dict[str, Any]:
    """Return the plant's constants and inputs that nothing replaces or drives."""
    in_use, own = structure_of(problem).equations.constants, {**problem.plant.constants, **problem.plant.inputs}
    return {name: x for name, x in own.items() if name in in_use and name not in chosen(problem).choices}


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
    """Return the problem with one number changed.

    That is a constant; a decision or an uncertain parameter, which is then fixed; an end such as `T.high`, of a limit,
    a constraint or a range; or the `width` of a disturbance's range.
    """
    numbers = _numbers(problem)
    if name not in numbers:
        raise InputError(f'"{name}" is no constant, decision, or end of a limit or range. {suggest(name, numbers)}')
    group, owner, part = numbers[name]
    if group == "plant":
        return _with_constant(problem, name, value)
    items, value = getattr(problem, group), finite(value, f'The value of "{name}"')
    if part == "width":
        item: Any = _with_width(items[owner], value)
    elif part:
        item = _with_end(items[owner], part, value)
    else:
        item = Real(value, value) if group == "decisions" else Weighted([value])
    return problem.replace(**{group: {**items, owner: item}})


def unit_of_number(problem: Problem, name: str) -> str:
    """Return the unit of a name that `varied` takes."""
    return unit_of(problem.units, name) or unit_of(problem.units, name.rpartition(".")[0])


def _numbers(problem: Problem) -> dict[str, tuple[str, str, str]]:
    """Return each name that `varied` takes, with its field of the problem, its key there, and the part that it is."""
    decisions = [key for key, item in problem.decisions.items() if isinstance(item, Real)]
    bounded = [key for key, item in problem.disturbances.items() if isinstance(item, Bounded)]
    intervals = [key for key, item in problem.uncertain.items() if isinstance(item, Interval)]
    kinds: list[tuple[str, Collection[str], tuple[str, ...]]] = [
        ("plant", constants_of(problem), ("",)),
        ("decisions", decisions, ("", *_ENDS)),
        ("disturbances", bounded, (*_ENDS, "width")),
        ("uncertain", problem.uncertain, ("",)),
        ("uncertain", intervals, _ENDS),
        ("constraints", problem.constraints, _ENDS),
        ("limits", problem.limits, _ENDS),
    ]
    return {
        f"{key}.{part}" if part else key: (group, key, part)
        for group, keys, parts in kinds
        for key in keys
        for part in parts
    }


def _with_constant(problem: Problem, name: str, value: Any) -> Problem:
    plant, usual = problem.plant, constants_of(problem)[name]
    if (shape := frozen_array(value, f'The constant "{name}"').shape) != usual.shape:
        raise InputError(f'The constant "{name}" has the shape {usual.shape}, not {shape}.')
    group = "inputs" if name in plant.inputs else "constants"
    changes: dict[str, Any] = {group: {**getattr(plant, group), name: value}}
    return problem.replace(plant=dataclasses.replace(plant, **changes))


def _with_width(item: Any, width: float) -> Bounded:
    """The range is stretched about its nominal value."""
    below = (item.nominal - item.low) / (item.high - item.low) if item.high > item.low else 0.5
    low, high = item.nominal - below * width, item.nominal + (1 - below) * width
    return dataclasses.replace(item, low=low, high=high)


def _with_end(item: Any, end: str, value: float) -> Any:
    """A range keeps its start or nominal value, as far as that lies inside."""
    if not hasattr(item, end):  # a limit is a plain pair
        return (value, item[1]) if end == "low" else (item[0], value)
    inside = max if end == "low" else min
    kept = {key: inside(getattr(item, key), value) for key in ("start", "nominal") if hasattr(item, key)}
    return dataclasses.replace(item, **{end: value}, **kept)
