"""The whole statement of a design problem."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from robustdc._values import finite, open_range, positive, store
from robustdc.errors import InputError, ModelError, suggest
from robustdc.model.checks import (
    approximation_notes,
    check_chance,
    check_start,
    check_uncertainty,
    timing_notes,
    unit_notes,
    unread_notes,
)
from robustdc.model.choices import Choice, Integer, read_option
from robustdc.model.controllers import ControlLaw
from robustdc.model.disturbances import Bounded
from robustdc.model.equations import Equations
from robustdc.model.namespace import Namespace, Value, call, named
from robustdc.model.objective import Constraint
from robustdc.model.plant import Plant, read_units
from robustdc.model.profiles import History, Profile, Sinusoid, Steps, with_box, with_choices
from robustdc.model.structure import ProblemStructure
from robustdc.model.uncertain import Chance, Distribution, Weighted
from robustdc.model.variables import Interval, Real

_KINDS: dict[str, tuple[type, ...]] = {
    "disturbances": (Bounded, Steps, Profile, Sinusoid),
    "uncertain": (Interval, Weighted, Distribution),
    "decisions": (Real, Integer, Choice),
    "constraints": (Constraint,),
}
#: What `configure` may change.
_REPLACED = ("plant", "controllers", "cost")
_MERGED = ("decisions", "disturbances", "uncertain", "limits", "constraints", "initial")


class _PlantInterval(Interval):
    """An uncertain parameter that came with the plant, and leaves with it."""


def _meant(item: Any) -> str:
    """Return where a misplaced item belongs."""
    if isinstance(Distribution.wrap(item), Distribution):
        return " For a disturbance that is drawn at random, use Steps.random(distribution, ...)."
    return "".join(f" That belongs in {group}." for group, kinds in _KINDS.items() if isinstance(item, kinds))


@dataclass(frozen=True, eq=False)
class Problem:
    """A plant, its loops, what disturbs it, what may be chosen, the limits to hold and the cost to minimise.

    The model is called once at its first guesses, so that mistakes show here.

    Parameters
    ----------
    plant
        The process.
    controllers
        The feedback laws. Sampled ones that run at the same instant run in this order.
    disturbances, uncertain, decisions
        By name. Each name is a variable of the namespace, and replaces a constant or input of that name.
        An uncertain parameter is an `Interval`, a `Weighted` set or a SciPy distribution. The plant's own are added.
    limits
        `(low, high)` by signal, with `None` for an open end; they hold at all times. An array's name limits every
        element, and `"x[3]"` limits one.
    cost
        Takes `s`, in which decisions are numbers and each signal has `.nominal`, `.min` and `.max`, and in a run
        of finite length `.mean`, `.integral` and `.end`. Returns a number, or a dict of named parts that are added.
    combine
        `"worst"` or `"expected"`: how the cost is taken over the realisations of `Weighted` parameters. Over an
        interval it is always the worst, and over random draws always the mean.
    chance
        What the limits demand if anything is random.
    constraints
        Further limits on functions of `s`, by name.
    initial
        In a run of finite length, the states that do not start at rest. Each is a value, the name of a decision, which
        makes it free, or a function of `v` at rest. If every state of the plant is given, as for a batch, no steady
        state is needed, and the controllers start from their bias.
    duration
        If given, `Bounded` disturbances act for this long and not for ever, from `initial` or from rest.
    cyclic
        If true, the profiles repeat for ever: a run starts in the state of plant and controllers that it ends in.
    configure
        For discrete decisions that change the problem's shape. It takes them as `c.name`, and returns a dict with a
        new `plant`, `controllers` or `cost`, or further `decisions`, `disturbances`, `uncertain`, `limits`,
        `constraints` or `initial`.
    allowed
        Takes the discrete decisions likewise, and says whether they may be combined.
    choices
        Discrete decisions that are already made. The model reads them as constants.
    units
        The unit of any variable or constraint by name, and of `"cost"` and `"time"`. They label tables and axes, and
        convert nothing.
    name, description
        For reports.
    """

    plant: Plant
    _: KW_ONLY
    cost: Callable[[Any], Any]
    controllers: Sequence[ControlLaw] = ()
    disturbances: Mapping[str, Any] = field(default_factory=dict)
    uncertain: Mapping[str, Any] = field(default_factory=dict)
    decisions: Mapping[str, Any] = field(default_factory=dict)
    limits: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    constraints: Mapping[str, Constraint] = field(default_factory=dict)
    combine: str = "worst"
    chance: Chance = field(default_factory=Chance)
    initial: Mapping[str, Value] = field(default_factory=dict)
    duration: float | None = None
    cyclic: bool = False
    configure: Callable[[Any], Mapping[str, Any]] | None = None
    allowed: Callable[[Any], bool] | None = None
    choices: Mapping[str, Any] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    name: str = "problem"
    description: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.plant, Plant):
            raise InputError(
                f"plant must be a Plant, not {type(self.plant).__name__}. Wrap a function in Plant(...), "
                "or a python-control system in Plant.from_control(...)."
            )
        if not callable(self.cost):
            raise InputError("cost must be a function, such as lambda s: s.V.max.")
        laws = self.controllers or ()
        if not isinstance(laws, list | tuple) or not all(isinstance(law, ControlLaw) for law in laws):
            raise InputError("controllers must be a list of controllers, such as [PI(...)].")
        store(self, controllers=tuple(laws), limits=named(self.limits, "limits"), name=str(self.name))
        store(self, uncertain={name: Distribution.wrap(x) for name, x in named(self.uncertain, "uncertain").items()})
        self._adopt_uncertainty()
        owners: dict[str, str] = {}
        for group, kinds in _KINDS.items():
            store(self, **{group: named(getattr(self, group), group)})
            for name, item in getattr(self, group).items():
                if not isinstance(item, kinds):
                    expected = " or ".join(f"{kind.__name__}(...)" for kind in kinds)
                    expected = expected.replace("Distribution(...)", "a SciPy distribution")
                    raise InputError(f'"{name}" in {group} must be {expected}, not {item!r}.{_meant(item)}')
                if group != "constraints" and owners.setdefault(name, group) != group:
                    raise InputError(f'"{name}" is in both {owners[name]} and {group}. Keep one.')
        store(self, initial=named(self.initial, "initial"), choices=named(self.choices, "choices"))
        store(self, units={**self.plant.units, **read_units(self.units)})
        if self.duration is not None:
            store(self, duration=positive(self.duration, "The duration"))
        for kind in ("configure", "allowed"):
            if getattr(self, kind) is not None and not (discrete_decisions(self) and callable(getattr(self, kind))):
                raise InputError(f"{kind} must be a function, and needs an Integer or a Choice among the decisions.")
        if not discrete_decisions(self):
            given = {name: item for name, item in self.disturbances.items() if isinstance(item, History)}
            boxed = {name: with_box(item, name, {**self.decisions, **self.uncertain}) for name, item in given.items()}
            store(self, disturbances={**self.disturbances, **boxed})
        structure_of(self)  # building it checks the model, the limits and the names

    def _adopt_uncertainty(self) -> None:
        """Add the plant's own intervals, in place of an earlier plant's, under the names that are left free."""
        own = {name: item for name, item in self.uncertain.items() if not isinstance(item, _PlantInterval)}
        taken = {
            name for group in ("disturbances", "decisions", "choices") for name in named(getattr(self, group), group)
        }
        free = {name: item for name, item in self.plant.uncertain.items() if name not in taken and name not in own}
        store(self, uncertain=own | {name: _PlantInterval(x.low, x.high, x.nominal) for name, x in free.items()})

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with the fields named in `changes` replaced whole: to change one entry, give the rest too."""
        known = [item.name for item in dataclasses.fields(self)]
        for name in changes.keys() - known:
            raise InputError(f'A problem has no "{name}". {suggest(name, known)}')
        return dataclasses.replace(self, **changes)

    @cached_property
    def _first(self) -> Problem:
        starts = {name: item.start for name, item in discrete_decisions(self).items()}
        return with_discrete(self, starts, {}) if starts else self

    @cached_property
    def _structure(self) -> ProblemStructure:
        disturbances, uncertain = ({k: x.nominal for k, x in y.items()} for y in (self.disturbances, self.uncertain))
        equations = Equations(self.plant, self.controllers, disturbances, design_of(self), uncertain, self.choices)
        varying = self.disturbances.values(), self.uncertain.values()
        structure = ProblemStructure.of(equations, self.limits, *varying, self.duration)
        check_chance(structure.kind, self.chance, self.combine, [*self.limits, *self.constraints])
        check_uncertainty(structure.kind, self.disturbances, self.uncertain)
        check_start(structure, self.initial, self.cyclic)
        notes = unread_notes(structure, self.plant, self.limits, self.cost, self.constraints.values())
        notes += approximation_notes(equations, self.plant, {**self.decisions, **self.uncertain, **self.disturbances})
        notes += timing_notes(structure, self.plant, self.disturbances, cyclic=self.cyclic, cut=bool(self.duration))
        notes += unit_notes(equations, self.plant, self.units)
        return dataclasses.replace(structure, notes=(*self.plant.notes, *notes))


def structure_of(problem: Problem) -> ProblemStructure:
    """Return what follows from a problem, with any discrete decisions at their start values."""
    return problem._first._structure


def design_of(problem: Problem, at: Mapping[str, Any] | None = None) -> dict[str, float]:
    """Return every continuous decision: from `at` where it is given, and otherwise its start value."""
    design = {name: item.start for name, item in problem.decisions.items()}
    for name, value in named(at, "at").items():
        if name in problem.choices:
            read_option(Choice([problem.choices[name]]), value, f'The decision "{name}"')  # refuses any other value
        elif name in design:
            design[name] = finite(value, f'The decision "{name}"')
        else:
            raise InputError(f'"{name}" is not a decision of the problem. {suggest(name, [*problem.choices, *design])}')
    return design


def discrete_decisions(problem: Problem) -> dict[str, Integer | Choice]:
    """Return the discrete decisions that are still to be made."""
    return {name: item for name, item in problem.decisions.items() if isinstance(item, Integer | Choice)}


def allows(problem: Problem, choices: Mapping[str, Any]) -> bool:
    """Say whether these discrete decisions may be combined."""
    return problem.allowed is None or bool(call(problem.allowed, "allowed", Namespace(dict(choices))))


def chosen(problem: Problem, at: Mapping[str, Any] | None = None) -> Problem:
    """Return the problem with its discrete decisions made: as in `at`, and otherwise at their start values."""
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a Problem, not {type(problem).__name__}.")
    given, items = named(at, "at"), discrete_decisions(problem)
    if not given.keys() & items.keys():
        return problem._first
    choices = {name: read_option(x, given.get(name, x.start), f'The decision "{name}"') for name, x in items.items()}
    return with_discrete(problem, choices, {})


def with_discrete(problem: Problem, choices: Mapping[str, Any], starts: Mapping[str, float]) -> Problem:
    """Return the problem that is left once every discrete decision is made, with the others started at `starts`."""
    if not allows(problem, choices):
        raise InputError(f"The problem does not allow {', '.join(f'{k} = {x}' for k, x in choices.items())}.")
    changes = {} if problem.configure is None else call(problem.configure, "configure", Namespace(dict(choices)))
    if not isinstance(changes, Mapping):
        raise ModelError(f'configure must return a dict such as {{"plant": ...}}, not {type(changes).__name__}.')
    for name in changes.keys() - {*_REPLACED, *_MERGED}:
        raise ModelError(f'configure cannot change "{name}". {suggest(name, (*_REPLACED, *_MERGED))}')
    for name, item in named(changes.get("decisions"), "decisions").items():
        if name in choices or not isinstance(item, Real):
            raise InputError(f'configure gives the decision "{name}", but it can add only Real ones, under new names.')
    fields = {**changes, **{kind: {**getattr(problem, kind), **named(changes.get(kind), kind)} for kind in _MERGED}}
    for name in problem.limits.keys() & named(changes.get("limits"), "limits").keys():  # an open end drops no limit
        old, new = (open_range(x[name], f'the limit on "{name}"') for x in (problem.limits, fields["limits"]))
        ends = (y if math.isfinite(y) else x for x, y in zip(old, new, strict=True))
        fields["limits"][name] = tuple(x if math.isfinite(x) else None for x in ends)
    fields["decisions"] = {
        name: dataclasses.replace(item, start=min(max(starts.get(name, item.start), item.low), item.high))
        for name, item in fields["decisions"].items()
        if name not in choices
    }
    fields["disturbances"] = {name: with_choices(item, choices) for name, item in fields["disturbances"].items()}
    return problem.replace(**fields, choices={**problem.choices, **choices}, configure=None, allowed=None)
