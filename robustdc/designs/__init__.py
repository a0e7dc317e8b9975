"""Case studies from the literature, written with the public interface only."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from robustdc.errors import InputError, suggest

if TYPE_CHECKING:
    from robustdc import Problem

__all__ = ["load", "names"]

#: Name: the module and the function that builds the case, and one line about it.
_CASES = {
    "mixing-tank-1": ("mixing_tank", "one_loop", "Hot and cold streams mixed in a tank; temperature loop only"),
    "mixing-tank-2": ("mixing_tank", "two_loops", "The same tank with temperature and volume loops"),
}


def names() -> dict[str, str]:
    """Return the name of each shipped case, with one line about it."""
    return {name: case[2] for name, case in _CASES.items()}


def load(name: str) -> Problem:
    """Return the shipped case called `name`."""
    if name not in _CASES:
        raise InputError(f'There is no case "{name}". {suggest(name, _CASES)}')
    module, function, _ = _CASES[name]
    return getattr(importlib.import_module(f"robustdc.designs.{module}"), function)()
