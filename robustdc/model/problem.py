"""The whole statement of a design problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from robustdc._values import Array, finite, frozen_array, open_range, store
from robustdc.errors import InputError, suggest
from robustdc.model.choices import Choice, Integer
from robustdc.model.configuring import configured
from robustdc.model.controllers import ControlLaw
from robustdc.model.disturbances import Bounded
from robustdc.model.equations import Equations, Layout
from robustdc.model.foreign import BlackBox
from robustdc.model.namespace import Namespace, Value, Watched, call, named, resolve
from robustdc.model.objective import Constraint
from robustdc.model.plant import Plant
from robustdc.model.profiles import History, Profile, Sinusoid, Steps
from robustdc.model.uncertain import Chance, Distribution, Weighted
from robustdc.model.unread import unread_notes
from robustdc.model.variables import Interval, Real

_KINDS: dict[str, tuple[type, ...]] = {
    "disturbances": (Bounded, Steps, Profile, Sinusoid),
    "uncertain": (Interval, Weighted, Distribution),
    "decisions": (Real, Integer, Choice),
    "constraints": (Constraint,),
}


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
        An uncertain parameter is an `Interval`, a `Weighted` set or a SciPy distribution.
    limits
        `(low, high)` by signal, with `None` for an open end; they hold at all times. An array's name limits every
        element, and `"x[3]"` limits one.
    cost
        Takes `s`, in which decisions are numbers and each signal has `.nominal`, `.min` and `.max`, and under
        profiles `.mean`, `.integral` and `.end`. Returns a number, or a dict of named parts that are added.
    combine
        `"worst"` or `"expected"`: how the cost is taken over the realisations of `Weighted` parameters. Over an
        interval it is always the worst, and over random draws always the mean.
    chance
        What the limits demand if anything is random.
    constraints
        Further limits on functions of `s`, by name.
    initial
        Under profiles, the states that do not start at rest. Each is a value, the name of a decision, which makes it
        free, or a function of `v` at rest.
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
    cyclic: bool = False
    configure: Callable[[Any], Mapping[str, Any]] | None = None
    allowed: Callable[[Any], bool] | None = None
    choices: Mapping[str, Any] = field(default_factory=dict)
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
        for kind in ("configure", "allowed"):
            if getattr(self, kind) is not None and not (self._discrete and callable(getattr(self, kind))):
                raise InputError(f"{kind} must be a function, and needs an Integer or a Choice among the decisions.")
        if self._discrete:
            self._first  # noqa: B018 - building it checks the problem with the start values
            return
        given = {name: item for name, item in self.disturbances.items() if isinstance(item, History)}
        boxed = {name: item._bound(name, {**self.decisions, **self.uncertain}) for name, item in given.items()}
        store(self, disturbances={**self.disturbances, **boxed})
        self._bounds  # noqa: B018 - building it checks the model and the limits
        self._check_uncertainty()
        self._check_start()
        self._notes  # noqa: B018 - building it checks the delays, and refuses a misspelt name

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with the fields named in `changes` replaced."""
        known = [item.name for item in dataclasses.fields(self)]
        for name in changes.keys() - known:
            raise InputError(f'A problem has no "{name}". {suggest(name, known)}')
        return dataclasses.replace(self, **changes)

    @cached_property
    def _notes(self) -> list[str]:
        """What the reader of any result must know about the model itself."""
        notes = unread_notes(self)
        for line in self._equations.delays:
            time, ranged = line.delay.time, {**self.decisions, **self.uncertain, **self.disturbances}
            if isinstance(time, str) and time in ranged and ranged[time].low <= 0:
                raise InputError(f'"{time}" is the time of {line.label}, so its whole range must lie above zero.')
            notes += line.notes()
        if isinstance(self.plant.dynamics, BlackBox):
            notes.append(f"The simulator is read every {self.plant.period:g}, so no peak in between is seen.")
        return notes

    @cached_property
    def _discrete(self) -> dict[str, Integer | Choice]:
        return {name: item for name, item in self.decisions.items() if isinstance(item, Integer | Choice)}

    @cached_property
    def _first(self) -> Problem:
        """The problem with its discrete decisions at their start values."""
        return self._fixed({name: item.start for name, item in self._discrete.items()}, {}) if self._discrete else self

    def _allows(self, choices: Mapping[str, Any]) -> bool:
        return self.allowed is None or bool(call(self.allowed, "allowed", Namespace(dict(choices))))

    def _fixed(self, choices: Mapping[str, Any], starts: Mapping[str, float]) -> Problem:
        """Return the problem that is left once every discrete decision is made."""
        if not self._allows(choices):
            raise InputError(f"The problem does not allow {', '.join(f'{k} = {x}' for k, x in choices.items())}.")
        return self.replace(**configured(self, choices, starts))

    def _chosen(self, at: Mapping[str, Any] | None) -> Problem:
        """Return the problem with its discrete decisions from `at`, and otherwise at their start values."""
        given = named(at, "at")
        if not given.keys() & self._discrete.keys():
            return self._first
        items = self._discrete.items()
        return self._fixed({k: x._read(given.get(k, x.start), f'The decision "{k}"') for k, x in items}, {})

    def _decided(self, design: Mapping[str, float]) -> dict[str, Any]:
        """Return the discrete decisions that were made, followed by the continuous ones."""
        return {**self.choices, **design}

    def _check_start(self) -> None:
        if not isinstance(self.cyclic, bool):
            raise InputError(f"cyclic must be True or False, not {self.cyclic!r}.")
        if self.cyclic and self.initial:
            raise InputError("A cyclic run finds its own initial state. Give initial or cyclic, but not both.")
        if (self.initial and not self._terms) or (self.cyclic and self._kind != "profile"):
            raise InputError(
                "initial and cyclic need disturbances that are given profiles, and cyclic allows nothing random. "
                "For a run without disturbance, give a constant one such as Steps([0], every=duration)."
            )
        equations = self._equations
        for block in equations.sampled if self.cyclic else ():
            if abs((count := self._duration / (block.period or 1)) - round(count)) > 1e-9 * count:
                raise InputError(f"The cycle, {self._duration:g}, is no multiple of the period of {block.label}.")
        for name in self.initial.keys() - equations.states.rows.keys():
            raise InputError(f'initial has "{name}", which is not a state. {suggest(name, equations.states.rows)}')
        if self.initial:
            values = equations.values(equations.guess, equations.nominal_disturbances, equations.first_parameters)[0]
            Layout({name: values[name] for name in self.initial}).pack(
                self._initial_values(Watched(values, equations.read))
            )

    def _initial_values(self, v: Namespace) -> dict[str, Any]:
        what = {name: f'the initial "{name}"' for name in self.initial}
        return {name: frozen_array(call(resolve, what[name], x, v), what[name]) for name, x in self.initial.items()}

    @cached_property
    def _duration(self) -> float:
        """Of a run under the given profiles; zero if there are none."""
        items = [item for item in self.disturbances.values() if isinstance(item, History)]
        ends = [x.duration if isinstance(x, Sinusoid) else x._table(np.ones(len(x._terms)))[0][-1] for x in items]
        return float(max(filter(None, ends), default=0.0))

    def _check_uncertainty(self) -> None:
        if self.combine not in ("worst", "expected"):
            raise InputError(f'combine must be "worst" or "expected", not {self.combine!r}.')
        if not isinstance(self.chance, Chance):
            raise InputError(f"chance must be a Chance, such as Chance(0.99), not {self.chance!r}.")
        known = [*self.limits, *self.constraints]
        for name in self.chance.limits.keys() - known:
            raise InputError(f'Chance has a coverage for "{name}", which has no limit. {suggest(name, known)}')
        if self._kind != "random" and self.chance != Chance():
            raise InputError("chance is given, but nothing is random. Add a SciPy distribution, or leave it out.")
        free = [name for name, item in self.disturbances.items() if isinstance(item, Bounded)]
        if free and (self._kind == "random" or len(free) < len(self.disturbances)):
            other = "something random" if self._kind == "random" else "a given profile"
            raise InputError(
                f'"{free[0]}" is Bounded, and the problem also has {other}. No one verification covers both. '
                "Give every disturbance a profile; or make each one Bounded, and each distribution an Interval."
            )
        for name, item in self.uncertain.items():
            if self._kind == "random" and isinstance(item, Interval) and item.high > item.low:
                raise InputError(
                    f'"{name}" is an Interval, which has no probabilities, and the problem is random. '
                    "Make it a distribution such as scipy.stats.uniform, or a Weighted set."
                )
        groups: dict[str, Any] = {}
        for name, item in self.uncertain.items():
            if getattr(item, "_group", None) and groups.setdefault(item._group, item.weights) != item.weights:
                raise InputError(f'"{name}" has other weights than the rest of its group, "{item._group}".')

    @cached_property
    def _terms(self) -> list[Any]:
        return [term for item in self.disturbances.values() if isinstance(item, History) for term in item._terms]

    @cached_property
    def _laws(self) -> list[Distribution]:
        """What a random run draws: the uncertain parameters, then the terms of the profiles."""
        return [item for item in (*self.uncertain.values(), *self._terms) if isinstance(item, Distribution)]

    @property
    def _kind(self) -> str:
        """`random`, `profile` or `bounded`, which decides the verification. No disturbance at all is `bounded`."""
        if self._discrete:
            return self._first._kind
        return "random" if self._laws else "profile" if self._terms else "bounded"

    def _named_in_profiles(self) -> set[str]:
        return {term for term in self._terms if isinstance(term, str)}

    @cached_property
    def _equations(self) -> Equations:
        return Equations(
            self.plant,
            self.controllers,
            {name: item.nominal for name, item in self.disturbances.items()},
            {**self._design(None), **{name: item.nominal for name, item in self.uncertain.items()}},
            self.choices,
        )

    @cached_property
    def _bounds(self) -> Array:
        """The lower and upper limit of every signal, shaped (2, signals), with infinities where there is none."""
        bounds = np.array([[-np.inf], [np.inf]]).repeat(len(self._equations.signals.labels), axis=1)
        for name, pair in self.limits.items():
            low, high = open_range(pair, f'the limit on "{name}"')
            for row in self._equations.rows_of(name, "There is a limit on"):
                bounds[:, row] = max(bounds[0, row], low), min(bounds[1, row], high)
        return bounds

    def _design(self, at: Mapping[str, float] | None) -> dict[str, float]:
        """Return every decision: from `at` where it is given, and otherwise its start value."""
        design = {name: item.start for name, item in self.decisions.items()}
        for name, value in named(at, "at").items():
            if name in self.choices:
                Choice([self.choices[name]])._read(value, f'The decision "{name}"')  # refuses any other value
                continue
            if name not in design:
                known = self._decided(design)
                raise InputError(f'"{name}" is not a decision of the problem. {suggest(name, known)}')
            design[name] = finite(value, f'The decision "{name}"')
        return design
