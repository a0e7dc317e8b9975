"""What the library derives from a problem whose decisions are all continuous."""

from __future__ import annotations

import enum
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, frozen_array, open_range
from robustdc.model.equations import Equations
from robustdc.model.namespace import Namespace, Value, call, resolve
from robustdc.model.profiles import History, length_of, terms_of
from robustdc.model.uncertain import Distribution


class Kind(enum.StrEnum):
    """What disturbs a problem, which decides how it is verified. A plant that only rests counts as `BOUNDED`."""

    BOUNDED = "bounded"
    PROFILE = "profile"
    RANDOM = "random"


@dataclass(frozen=True, eq=False)
class ProblemStructure:
    """The closed loop's equations, and the facts about a problem that the studies need."""

    equations: Equations
    #: The lower and upper limit of every signal, shaped (2, signals), with infinities where there is none.
    bounds: Array
    kind: Kind
    #: Of a run; zero if the disturbances may act for ever.
    duration: float
    #: What a random run draws: the uncertain parameters, then the terms of the profiles.
    distributions: list[Distribution]
    #: The decisions and uncertain parameters that the profiles read.
    named_in_profiles: set[str]
    #: What the reader of any result must know about the model itself.
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        equations: Equations,
        limits: Mapping[str, Any],
        disturbances: Collection[Any],
        uncertain: Iterable[Any],
        duration: float | None,
    ) -> ProblemStructure:
        """Return the structure, or refuse a limit that is malformed or on no signal."""
        bounds = np.array([[-np.inf], [np.inf]]).repeat(len(equations.signals.labels), axis=1)
        for name, pair in limits.items():
            low, high = open_range(pair, f'the limit on "{name}"')
            for row in equations.rows_of(name, "There is a limit on"):
                bounds[:, row] = max(bounds[0, row], low), min(bounds[1, row], high)
        given = [item for item in disturbances if isinstance(item, History)]
        terms = [term for item in given for term in terms_of(item)]
        distributions = [item for item in (*uncertain, *terms) if isinstance(item, Distribution)]
        one_run = given or (duration and not disturbances)
        return cls(
            equations,
            bounds,
            Kind.RANDOM if distributions else Kind.PROFILE if one_run else Kind.BOUNDED,
            duration or max(map(length_of, given), default=0.0),
            distributions,
            {term for term in terms if isinstance(term, str)},
        )

    @property
    def finite_horizon(self) -> bool:
        """Whether `Bounded` disturbances act for a limited time."""
        return self.kind is Kind.BOUNDED and bool(self.duration)

    @property
    def moves(self) -> bool:
        """Whether there is anything to simulate, and not only a steady state."""
        return bool(self.duration or self.equations.disturbances.labels)


def initial_values(initial: Mapping[str, Value], v: Namespace) -> dict[str, Any]:
    """Return the states that do not start at rest, given the variables `v` at rest."""
    what = {name: f'the initial "{name}"' for name in initial}
    return {name: frozen_array(call(resolve, what[name], x, v), what[name]) for name, x in initial.items()}
