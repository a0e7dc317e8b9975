"""The methods that the others are measured against."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from robustdc._values import positive, store
from robustdc.errors import InputError, suggest
from robustdc.model.namespace import named
from robustdc.model.problem import Problem
from robustdc.search.program import Search
from robustdc.search.sqp import SQP
from robustdc.search.staged import Restarted, Staged
from robustdc.study import sizing
from robustdc.study.bench import Bench
from robustdc.study.methods.base import Simulating, magnitudes


@dataclass(frozen=True, kw_only=True)
class DynOpt(Simulating):
    """Dynamic optimisation by single shooting: SQP on the simulations, with the profile optimised where it is free."""

    name = "dynopt"
    _kinds = ("bounded", "profile", "random")

    def _search(self, problem: Problem) -> Search:
        sizes = magnitudes(problem, {}) if problem._kind == "profile" else None
        return Restarted(super()._search(problem), 3 * self.tolerance, sizes)


@dataclass(frozen=True, kw_only=True)
class Sequential(DynOpt):
    """Size at steady state, then tune. Sizes and tunings never move together.

    If no tuning holds the limits, the sizes and set points get the cheapest overdesign that does at those tunings, and
    the loops are tuned again.

    Parameters
    ----------
    tunings
        The decisions that are tuned; by default those that change neither the steady state nor its cost.
    overdesign
        Your own factors on the steady-state design, by decision, in place of that search.
    """

    name = "sequential"
    _steered = False
    tunings: Sequence[str] | None = None
    overdesign: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tunings is not None and not isinstance(self.tunings, list | tuple):
            raise InputError(f"tunings must be a list of decisions' names, not {self.tunings!r}.")
        factors = named(self.overdesign, "overdesign")
        store(self, overdesign={name: positive(x, f'The overdesign of "{name}"') for name, x in factors.items()})

    def _begin(self, bench: Bench, seed: int) -> sizing.Beginning:
        for name in {*(self.tunings or ()), *self.overdesign} - bench.free.keys():
            raise InputError(f'"{name}" is not a free decision of the problem. {suggest(name, bench.free)}')
        beginning = super()._begin(bench, seed)
        listed = np.array([name in (self.tunings or ()) for name in bench.free], dtype=bool)
        tunings = sizing.tunings(bench, beginning.x) if self.tunings is None else listed
        design = bench.design_at(beginning.x)
        for name, factor in self.overdesign.items():
            design[name] = float(np.clip(design[name] * factor, bench.free[name].low, bench.free[name].high))
        names = ", ".join(name for name, tuned in zip(bench.free, tunings, strict=True) if tuned)
        return dataclasses.replace(
            beginning,
            x=bench.position_of(design),
            notes=[*beginning.notes, f"Tuned after the sizing: {names or 'nothing'}."],
            search=Staged(
                Restarted(SQP(self.iterations, self.tolerance), 3 * self.tolerance), tunings, resize=not self.overdesign
            ),
        )
