"""Case studies from the literature, written with the public interface only.

Each module lists its own in `CASES`: by name, the function that builds the problem and one line about it.
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING

from robustdc.errors import InputError, suggest

if TYPE_CHECKING:
    from robustdc import Problem

__all__ = ["load", "names"]


def names() -> dict[str, str]:
    """Return the name of each shipped case, with one line about it."""
    return {name: line for name, (_, line) in _cases().items()}


def load(name: str) -> Problem:
    """Return the shipped case called `name`."""
    cases = _cases()
    if name not in cases:
        raise InputError(f'There is no case "{name}". {suggest(name, cases)}')
    return cases[name][0]()


def _cases() -> dict[str, tuple[Callable[[], Problem], str]]:
    modules = [importlib.import_module(module.name) for module in pkgutil.iter_modules(__path__, f"{__name__}.")]
    return {name: case for module in modules for name, case in module.CASES.items()}
