"""`sweep`: one design for each value of something, each begun at the one before."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

from robustdc._display import showing
from robustdc.errors import InputError
from robustdc.methods import Method, Sequential, choose
from robustdc.methods.base import Simulating
from robustdc.model.namespace import call
from robustdc.model.problem import Problem, chosen, discrete_decisions
from robustdc.model.variables import Real
from robustdc.results import Iteration, Result, Sweep, outcome_of
from robustdc.results.wording import quantity
from robustdc.study.design import INTERRUPTED
from robustdc.study.series import Series
from robustdc.study.what_if import unit_of_number, varied

_MAX_VALUES = 10_000


def sweep(
    problem: Problem,
    vary: Callable[[Problem, Any], Problem] | str,
    values: Iterable[Any],
    method: str | Method = "auto",
    *,
    name: str | None = None,
    repair: bool = True,
    starts: int = 1,
    seed: int = 0,
    progress: Callable[[Iteration], None] | None = None,
    workers: int = 1,
    executor: Any = None,
) -> Sweep:
    """Design a problem at several values of something, for a trade-off curve. Each design is verified.

    Each search begins at the last verified design, and again at the start values if that gives none. A design that
    fails becomes a row that says why. An interrupt keeps the rows so far.

    Parameters
    ----------
    problem, method, repair, starts, seed, progress, workers, executor
        As for `design`.
    vary
        `vary(problem, value)` returns the problem at one value. Or a name: that of a constant; of a decision or an
        uncertain parameter, which is then fixed; of an end of a limit, constraint or range, such as `"T.high"`; or of
        the width of a disturbance's range, such as `"feed.width"`.
    values
        In the order in which they are designed.
    name
        What the values are, for tables and axes; by default `vary`, if that is a name.
    """
    series = Series(problem, repair, starts, seed, progress, workers, executor)
    listed = _values(values)
    problems = [_at(problem, vary, value) for value in listed]  # a wrong value shows before any work is done
    methods = [choose(method, chosen(each))[0] for each in problems]
    name = str(name or (vary if isinstance(vary, str) else "value"))
    unit = unit_of_number(problem, name)
    results: list[Result] = []
    kept = [float(x) if isinstance(x, numbers.Real) and math.isfinite(x) else str(x) for x in listed]
    with showing(progress is None) as display:
        for value, each, own in zip(kept, problems, methods, strict=True):
            label = f"{name} = {quantity(value, unit)}"
            display.begin(label, len(results), len(problems))
            last = next((result for result in reversed(results) if result.verified), None)
            result = series.design(label, *(_warm(each, own, last) if last else (each, own)))
            if last and not result.verified and INTERRUPTED not in result.notes:
                result = series.design(label, each, own)
            results.append(result)
            display.finished(f"{label}: {outcome_of(result)}")
            if INTERRUPTED in result.notes:
                break
    return Sweep(name, kept[: len(results)], results, unit)


def _values(values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"values must be a list, such as [350, 355, 360], not {values!r}.")
    listed = [value for value, _ in zip(values, range(_MAX_VALUES + 1), strict=False)]
    if not 0 < len(listed) <= _MAX_VALUES:
        raise InputError(f"A sweep takes from 1 to {_MAX_VALUES} values.")
    return listed


def _at(problem: Problem, vary: Any, value: Any) -> Problem:
    if not (isinstance(vary, str) or callable(vary)):
        raise InputError(f'vary must be a function vary(problem, value), or a name such as "T.high", not {vary!r}.')
    made = varied(problem, vary, value) if isinstance(vary, str) else call(vary, "vary", problem, value)
    if not isinstance(made, Problem):
        raise InputError(f"vary must return a Problem, such as problem.replace(...), not {type(made).__name__}.")
    return made


def _warm(problem: Problem, method: Method, last: Result) -> tuple[Problem, Method]:
    """Return the problem and the method, set to begin at an earlier design. The sequential one is its own start."""
    if isinstance(method, Sequential):
        return problem, method
    decisions = {
        name: dataclasses.replace(item, start=min(max(last.decisions[name], item.low), item.high))
        for name, item in problem.decisions.items()
        if isinstance(item, Real) and isinstance(last.decisions.get(name), float)
    }
    if isinstance(method, Simulating) and not discrete_decisions(problem):
        method = dataclasses.replace(method, start="given")
    return problem.replace(decisions={**problem.decisions, **decisions}), method
