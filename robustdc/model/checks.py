"""Checks of a whole problem, beyond those that each of its parts makes of itself."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from robustdc.errors import InputError, suggest
from robustdc.model.disturbances import Bounded
from robustdc.model.equations import Equations, Layout
from robustdc.model.foreign import BlackBox
from robustdc.model.namespace import Value, Watched
from robustdc.model.objective import STATISTICS, Constraint, Summary
from robustdc.model.plant import Plant
from robustdc.model.profiles import Sinusoid, length_of
from robustdc.model.structure import Kind, ProblemStructure, initial_values
from robustdc.model.uncertain import Chance, Weighted, group_of
from robustdc.model.variables import Interval


def check_start(structure: ProblemStructure, initial: Mapping[str, Value], cyclic: bool) -> None:
    """Refuse a wrong `initial` or `cyclic`."""
    if not isinstance(cyclic, bool):
        raise InputError(f"cyclic must be True or False, not {cyclic!r}.")
    if cyclic and initial:
        raise InputError("A cyclic run finds its own initial state. Give initial or cyclic, but not both.")
    if initial and not structure.duration:
        raise InputError("A run from an initial state needs a length. Give the problem a duration, or given profiles.")
    if cyclic and not (structure.kind is Kind.PROFILE and structure.equations.disturbances.labels):
        raise InputError("cyclic needs disturbances that are given profiles, and allows nothing random.")
    equations = structure.equations
    for block in equations.sampled if cyclic else ():
        if abs((count := structure.duration / (block.period or 1)) - round(count)) > 1e-9 * count:
            raise InputError(f"The cycle, {structure.duration:g}, is no multiple of the period of {block.label}.")
    for name in initial.keys() - equations.states.rows.keys():
        raise InputError(f'initial has "{name}", which is not a state. {suggest(name, equations.states.rows)}')
    if initial:
        values = equations.values(equations.guess, equations.nominal_disturbances, equations.first_parameters)[0]
        Layout({name: values[name] for name in initial}).pack(initial_values(initial, Watched(values, equations.read)))


def check_chance(kind: Kind, chance: Chance, combine: str, known: list[str]) -> None:
    """Refuse a wrong `chance` or `combine`. `known` names the limits and constraints."""
    if combine not in ("worst", "expected"):
        raise InputError(f'combine must be "worst" or "expected", not {combine!r}.')
    if not isinstance(chance, Chance):
        raise InputError(f"chance must be a Chance, such as Chance(0.99), not {chance!r}.")
    for name in chance.limits.keys() - known:
        raise InputError(f'Chance has a coverage for "{name}", which has no limit. {suggest(name, known)}')
    if kind is not Kind.RANDOM and chance != Chance():
        raise InputError("chance is given, but nothing is random. Add a SciPy distribution, or leave it out.")


def check_uncertainty(kind: Kind, disturbances: Mapping[str, Any], uncertain: Mapping[str, Any]) -> None:
    """Refuse a mixture of uncertainties that no one verification covers."""
    free = [name for name, item in disturbances.items() if isinstance(item, Bounded)]
    if free and (kind is Kind.RANDOM or len(free) < len(disturbances)):
        other = "something random" if kind is Kind.RANDOM else "a given profile"
        raise InputError(
            f'"{free[0]}" is Bounded, and the problem also has {other}. No one verification covers both. '
            "Give every disturbance a profile; or make each one Bounded, and each distribution an Interval."
        )
    for name, item in uncertain.items():
        if kind is Kind.RANDOM and isinstance(item, Interval) and item.high > item.low:
            raise InputError(
                f'"{name}" is an Interval, which has no probabilities, and the problem is random. '
                "Make it a distribution such as scipy.stats.uniform, or a Weighted set."
            )
    groups: dict[str, Any] = {}
    for name, item in uncertain.items():
        if (
            isinstance(item, Weighted)
            and (group := group_of(item))
            and groups.setdefault(group, item.weights) != item.weights
        ):
            raise InputError(f'"{name}" has other weights than the rest of its group, "{group}".')


def approximation_notes(equations: Equations, plant: Plant, ranged: Mapping[str, Any]) -> list[str]:
    """Return what is not followed exactly, or refuse a dead time that is among the `ranged` names and may vanish."""
    notes = []
    for line in equations.delays:
        if isinstance(time := line.delay.time, str) and time in ranged and ranged[time].low <= 0:
            raise InputError(f'"{time}" is the time of {line.label}, so its whole range must lie above zero.')
        notes += line.notes()
    if isinstance(plant.dynamics, BlackBox):
        notes.append(f"The simulator is read every {plant.period:g}, so no peak in between is seen.")
    return notes


def timing_notes(
    structure: ProblemStructure, plant: Plant, disturbances: Mapping[str, Any], *, cyclic: bool, cut: bool
) -> list[str]:
    """Return a note for each sampling period, and each profile, that may mislead. A `duration` has `cut` the run."""
    notes = []
    for block in structure.equations.sampled if plant.period else ():
        if abs((count := (block.period or 1) / (plant.period or 1)) - round(count)) > 1e-9 * count:
            notes.append(
                f"The period of {block.label} is no multiple of the plant's. Between two of the plant's samples it "
                "reads the states of the later one, so the loop may look better than it is."
            )
    for name, item in disturbances.items():
        should_go_on = not cut if isinstance(item, Sinusoid) else cyclic
        if should_go_on and (length := length_of(item)) < (1 - 1e-9) * structure.duration:
            notes.append(
                f'The run lasts {structure.duration:g}. "{name}" is not repeated within it, but keeps its last value '
                f"from {length:g} on. The problem's duration sets the length of the run, and of its sinusoids."
            )
    return notes


def unread_notes(
    structure: ProblemStructure,
    plant: Plant,
    limits: Iterable[str],
    cost: Callable[[Any], Any],
    constraints: Iterable[Constraint],
) -> list[str]:
    """Return a note for each name that seems to have no effect, or refuse one that looks like a misspelling.

    A misspelt disturbance would leave the plant undisturbed. Only the branches taken at the first guesses are seen,
    which is why the rest are notes and not errors.
    """
    equations = structure.equations
    modelled = equations.read | structure.named_in_profiles | {name.partition("[")[0] for name in limits}
    if modelled >= {*equations.disturbances.labels, *equations.parameters.labels}:
        return []
    constrained = _read_by(structure, [item.value for item in constraints])
    priced, notes = _read_by(structure, [cost]), []
    spare = {name.lower(): name for name in (*plant.inputs, *plant.constants) if name in equations.constants}
    for kind, names in (("disturbance", equations.disturbances.labels), ("uncertain parameter", equations.uncertain)):
        for name in (name for name in names if name not in modelled | constrained | priced):
            # Under other discrete choices the name may well be read, so then only its case can give it away.
            close = difflib.get_close_matches(name.lower(), spare, n=1, cutoff=1 if equations.choices else 0.7)
            if close and name not in (*plant.inputs, *plant.constants):
                raise InputError(
                    f'Nothing reads the {kind} "{name}", while the plant\'s "{spare[close[0]]}" stays constant. Use '
                    f'that name; or, if the model reads "{name}" on some branch, add it to the plant\'s inputs.'
                )
            notes.append(f'Nothing reads the {kind} "{name}" at the start values, so it may have no effect.')
    for name in (name for name in equations.decisions if name not in modelled | constrained and not equations.choices):
        reader = "Only the cost" if name in priced else "Nothing"
        notes.append(f'{reader} reads the decision "{name}" at the start values, so it may not reach the plant.')
    return notes


def unit_notes(equations: Equations, plant: Plant, units: Iterable[str]) -> list[str]:
    """Return a note for each unit whose name differs from a variable's in its case alone.

    Other unknown names may be parts of the cost, or variables under another discrete choice.
    """
    known = {*equations.signals.labels, *equations.parameters.labels, *plant.states, *plant.inputs, *plant.constants}
    by_case = {name.lower(): name for name in sorted(known)}
    return [
        f'A unit is given for "{name}", which is not a variable. Did you mean "{by_case[name.lower()]}"?'
        for name in units
        if name not in known and name.lower() in by_case
    ]


def _read_by(structure: ProblemStructure, functions: list[Callable[[Any], Any]]) -> set[str]:
    equations, read = structure.equations, set[str]()
    made_up = {name: np.full(len(equations.signals.labels), 1 + 0.1 * i) for i, name in enumerate(STATISTICS)}
    values = vars(Summary(equations, structure.duration).view(equations.first_parameters, made_up))
    for function in functions:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the study reports a fault, on true values
            function(Watched(values, read))
    return read
