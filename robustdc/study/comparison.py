"""`compare`: one problem and one verification for several methods."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from robustdc._display import showing
from robustdc.errors import InputError
from robustdc.methods import METHODS, Method, resolve
from robustdc.methods.base import suits
from robustdc.model.problem import Problem, chosen, structure_of
from robustdc.model.start import is_batch
from robustdc.model.structure import Kind
from robustdc.results import Comparison, Iteration, Result, outcome_of
from robustdc.study.design import INTERRUPTED
from robustdc.study.series import Series

_USUAL = {
    Kind.BOUNDED: ("gamma", "mu", "pse"),
    Kind.PROFILE: ("gamma", "mu", "pse", "pse-trust", "dynopt", "sequential"),
    Kind.RANDOM: ("pse-stochastic", "dynopt", "sequential"),
}
_SINUSOIDAL = ("frequency", "dynopt", "sequential")
_FINITE = ("mu-sim", "pse", "dynopt")
#: These begin at a steady state, which a batch lacks.
_FROM_REST = ("gamma", "mu", "sequential")


def compare(
    problem: Problem,
    methods: Sequence[str | Method] | str | None = None,
    *,
    repair: bool = True,
    starts: int = 1,
    seed: int = 0,
    progress: Callable[[Iteration], None] | None = None,
    workers: int = 1,
    executor: Any = None,
) -> Comparison:
    """Design one problem by several methods, and put each answer through the same verification.

    A method that fails, or does not suit the problem, becomes a row that says why. An interrupt keeps the rows so far.

    Parameters
    ----------
    problem, repair, starts, seed, progress, workers, executor
        As for `design`.
    methods
        Names or objects, or names joined by commas; by default the usual ones that suit the problem.
    """
    series = Series(problem, repair, starts, seed, progress, workers, executor)
    listed = _usual(problem) if methods is None else methods
    if isinstance(listed, str):
        listed = [name.strip() for name in listed.split(",") if name.strip()]
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError('methods must be a list of at least one method, such as ["gamma", "mu", "pse"].')
    resolved, results = [resolve(item, problem)[0] for item in listed], list[Result]()
    with showing(progress is None) as display:
        for method in resolved:
            display.begin(method.name, len(results), len(resolved))
            results.append(series.design(method.name, problem, method))
            display.finished(f"{method.name}: {outcome_of(results[-1])}")
            if INTERRUPTED in results[-1].notes:
                break
    return Comparison(results)


def _usual(problem: Problem) -> tuple[str, ...]:
    structure = structure_of(problem := chosen(problem))
    if resolve("auto", problem)[0].name == "frequency":
        return _SINUSOIDAL
    if structure.finite_horizon:
        return _FINITE
    names = tuple(name for name in _USUAL[structure.kind] if suits(METHODS[name], problem))
    return tuple(name for name in names if not (is_batch(problem) and name in _FROM_REST))
