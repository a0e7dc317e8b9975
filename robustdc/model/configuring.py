"""What a problem becomes once its discrete decisions are made."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from robustdc._values import finite, store
from robustdc.errors import InputError, ModelError, suggest
from robustdc.model.namespace import Namespace, call, named
from robustdc.model.profiles import History
from robustdc.model.variables import Real

if TYPE_CHECKING:
    from robustdc.model.problem import Problem

_REPLACED = ("plant", "controllers", "cost")
_MERGED = ("decisions", "disturbances", "uncertain", "limits", "constraints", "initial")


def configured(problem: Problem, choices: Mapping[str, Any], starts: Mapping[str, float]) -> dict[str, Any]:
    """Return the fields that change for these `choices`, with the continuous decisions started at `starts`."""
    changes = {} if problem.configure is None else call(problem.configure, "configure", Namespace(dict(choices)))
    if not isinstance(changes, Mapping):
        raise ModelError(f'configure must return a dict such as {{"plant": ...}}, not {type(changes).__name__}.')
    for name in changes.keys() - {*_REPLACED, *_MERGED}:
        raise ModelError(f'configure cannot change "{name}". {suggest(name, (*_REPLACED, *_MERGED))}')
    for name, item in named(changes.get("decisions"), "decisions").items():
        if name in choices or not isinstance(item, Real):
            raise InputError(f'configure gives the decision "{name}", but it can add only Real ones, under new names.')
    fields = {**changes, **{kind: {**getattr(problem, kind), **named(changes.get(kind), kind)} for kind in _MERGED}}
    fields["decisions"] = {
        name: dataclasses.replace(item, start=min(max(starts.get(name, item.start), item.low), item.high))
        for name, item in fields["decisions"].items()
        if name not in choices
    }
    fields["disturbances"] = {name: _filled(item, choices) for name, item in fields["disturbances"].items()}
    return {**fields, "choices": {**problem.choices, **choices}, "configure": None, "allowed": None}


def _filled(item: Any, choices: Mapping[str, Any]) -> Any:
    """Return a disturbance with numbers in place of the discrete decisions that it names."""
    if not isinstance(item, History):
        return item
    named_here = [term for term in item._terms if isinstance(term, str) and term in choices]
    numbers = {
        name: finite(x + 0 if isinstance(x := choices[name], bool) else x, f'"{name}" in a profile')
        for name in named_here
    }
    store(item := copy.copy(item), _terms=tuple(numbers.get(x, x) if isinstance(x, str) else x for x in item._terms))
    return item
