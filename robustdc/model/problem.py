"""The whole statement of a design problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from robustdc._values import Array, finite, open_range, store
from robustdc.errors import InputError, suggest
from robustdc.model.controllers import ControlLaw
from robustdc.model.disturbances import Bounded
from robustdc.model.equations import Equations
from robustdc.model.namespace import named
from robustdc.model.objective import Constraint
from robustdc.model.plant import Plant
from robustdc.model.variables import Interval, Real

_KINDS: dict[str, tuple[type, ...]] = {
    "disturbances": (Bounded,),
    "uncertain": (Interval,),
    "decisions": (Real,),
    "constraints": (Constraint,),
}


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
    limits
        `(low, high)` by signal, with `None` for an open end; they hold at all times. An array's name limits every
        element, and `"x[3]"` limits one.
    cost
        Takes `s`, in which decisions are numbers and each signal has `.nominal`, `.min` and `.max`. Returns a number,
        or a dict of named parts that are added. It is taken at the worst value of the uncertain parameters.
    constraints
        Further limits on functions of `s`, by name.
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
        owners: dict[str, str] = {}
        for group, kinds in _KINDS.items():
            store(self, **{group: named(getattr(self, group), group)})
            for name, item in getattr(self, group).items():
                if not isinstance(item, kinds):
                    expected = " or ".join(f"{kind.__name__}(...)" for kind in kinds)
                    raise InputError(f'"{name}" in {group} must be {expected}, not {item!r}.')
                if group != "constraints" and owners.setdefault(name, group) != group:
                    raise InputError(f'"{name}" is in both {owners[name]} and {group}. Keep one.')
        self._bounds  # noqa: B018 - building it checks the model and the limits

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with the fields named in `changes` replaced."""
        return dataclasses.replace(self, **changes)

    @cached_property
    def _equations(self) -> Equations:
        return Equations(
            self.plant,
            self.controllers,
            {name: item.nominal for name, item in self.disturbances.items()},
            {**self._design(None), **{name: item.nominal for name, item in self.uncertain.items()}},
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
            if name not in design:
                raise InputError(f'"{name}" is not a decision of the problem. {suggest(name, design)}')
            design[name] = finite(value, f'The decision "{name}"')
        return design
