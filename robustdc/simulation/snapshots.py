"""What a piece of the user's code can change: saved before a branch, restored for its other side, and joined after."""

from __future__ import annotations

import contextlib
import functools
import operator
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from robustdc.simulation.sources import is_foreign, is_installed, names_in
from robustdc.simulation.symbols import Symbol, fillable

NUMBER = Symbol | float | int | np.floating | np.integer | np.bool_
_UNSET = object()


class UnjoinableError(Exception):
    """The two sides of a branch differ in more than numbers."""


@dataclass(frozen=True, eq=False)
class _Either:
    """A local variable that is not a number, or not set, on one side of a condition."""

    condition: Symbol
    first: Any
    second: Any


class Scope(dict[str, Any]):
    """The variables of one call. Reading one that could not be joined takes its branch again."""

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        while isinstance(value, _Either):
            value = value.first if value.condition else value.second
        if value is _UNSET:
            raise UnboundLocalError(f"cannot access local variable '{name}' where it is not associated with a value")
        return value


@dataclass(frozen=True, eq=False)
class Names:
    """Some of the entries of a namespace."""

    namespace: dict[str, Any]
    names: Iterable[str]


class Snapshot:
    """The contents of every list, dict, array and object that can be reached from `roots`."""

    def __init__(self, roots: Iterable[Any]) -> None:
        #: Whether restoring it undoes all that code can have done. An iterator, for one, cannot be wound back.
        self.complete = True
        self._places: list[Any] = []
        self._seen: dict[int, Any] = {}
        waiting = list(roots)
        while waiting:
            if not isinstance(item := waiting.pop(), NUMBER | str) and id(item) not in self._seen:
                self._seen[id(item)] = item
                waiting += self._visit(item)
        self.saved = self.read()

    def read(self) -> list[Any]:
        """Return the contents as they are now."""
        return [_read(place) for place in self._places]

    def write(self, contents: list[Any]) -> None:
        """Put contents back, touching only what differs."""
        for place, content in zip(self._places, contents, strict=True):
            if not _same(_read(place), content):
                _write(place, content)

    def holds(self, item: Any) -> bool:
        """Say whether an object, or the memory of an array, was there when the snapshot was taken."""
        return id(_owner(item)) in self._seen

    def joined(self, join: Join, first: list[Any], second: list[Any]) -> list[Any]:
        """Return the contents after a branch, from those after each side."""
        return [
            a if _same(a, b) else join.contents(a, b, local=isinstance(getattr(place, "namespace", None), Scope))
            for place, a, b in zip(self._places, first, second, strict=True)
        ]

    def _visit(self, item: Any) -> Iterable[Any]:
        """Note an object's contents if they can change, and return what it refers to."""
        if isinstance(item, np.ndarray):
            self._seen[id(_owner(item))] = _owner(item)
            self._places += [item] if item.flags.writeable else []
            return ()
        if isinstance(item, Names | dict | list | CellType):
            self._places.append(item)
            content = _read(item)
            return content.values() if isinstance(content, dict) else content
        if isinstance(item, Iterator | set | deque):
            self.complete = False
            return ()
        return self._parts(item)

    def _parts(self, item: Any) -> Iterable[Any]:
        match item:
            case tuple():
                return item
            case _Either():
                return item.first, item.second
            case MethodType():
                return item.__self__, item.__func__
            case functools.partial():
                return item.func, *item.args, *item.keywords.values()
            case FunctionType():
                own = not is_installed(item.__code__.co_filename)
                names = Names(item.__globals__, names_in(item.__code__) if own else ())
                return names, *(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__
            case ModuleType() | type():
                module = item if isinstance(item, ModuleType) else sys.modules.get(item.__module__)
                name = item.__name__ if isinstance(item, ModuleType) else item.__module__
                if is_foreign(name) or is_installed(getattr(module, "__file__", None) or ""):
                    return ()
                return [x for key, x in vars(item).items() if not key.startswith("__") or key == "__call__"]
        if is_foreign(type(item).__module__) and not isinstance(item, SimpleNamespace):
            owner = getattr(item, "__self__", None) if callable(item) else None  # as of `add = flows.append`
            return [owner]
        self.complete &= hasattr(item, "__dict__")
        return getattr(item, "__dict__", None), *type(item).__mro__


class Join:
    """Makes one value of those on the two sides of a condition. `select(a, b)` does so for numbers.

    Containers are joined in a copy, which would part them from their other names. So they must be new since `before`,
    unless that is None because nothing will change them again.
    """

    def __init__(self, condition: Symbol, select: Callable[[Any, Any], Any], before: Snapshot | None) -> None:
        self._condition, self._select, self._before = condition, select, before
        self._met: set[tuple[int, int]] = set()

    def values(self, a: Any, b: Any, *, local: bool = False) -> Any:
        """Return `a` where the condition holds and `b` elsewhere."""
        if a is b or (isinstance(a, str) and isinstance(b, str) and a == b):
            return a
        if isinstance(a, NUMBER) and isinstance(b, NUMBER):
            return self._select(a, b)
        new = [self._is_new(side, x) for side, x in enumerate((a, b))]
        with contextlib.suppress(*[UnjoinableError] * (local and not isinstance(a, list | tuple | dict))):
            if all(new):
                return self._containers(a, b)
        if not local:
            raise UnjoinableError
        return _Either(self._condition, a, b)

    def contents(self, a: Any, b: Any, *, local: bool = False) -> Any:
        """Return two dicts, lists or object arrays, joined entry by entry."""
        if isinstance(a, dict) and a.keys() == b.keys():
            return {key: self.values(a[key], b[key], local=local) for key in a}
        if isinstance(a, list) and len(a) == len(b):
            return [self.values(x, y) for x, y in zip(a, b, strict=True)]
        if isinstance(a, np.ndarray) and a.shape == b.shape and a.dtype == b.dtype == object:
            return np.fromiter(map(self.values, a.flat, b.flat), dtype=object, count=a.size).reshape(a.shape)
        raise UnjoinableError

    def _is_new(self, side: int, item: Any) -> bool:
        if self._before is None or not isinstance(item, np.ndarray | list | dict):
            return True
        if self._before.holds(item):
            return False
        if (key := (side, id(_owner(item)))) in self._met:  # it has two names
            raise UnjoinableError
        self._met.add(key)
        return True

    def _containers(self, a: Any, b: Any) -> Any:
        if self._before is None and any(isinstance(x, np.ndarray | list) for x in (a, b)):
            a, b = (np.array(x, dtype=object) for x in (a, b))
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            return fillable(self.contents(fillable(a), fillable(b)))
        if type(a) is type(b) and isinstance(a, tuple):
            return getattr(a, "_make", tuple)(self.contents(list(a), list(b)))
        if type(a) is type(b) and type(a) in (list, dict):
            return self.contents(a, b)
        raise UnjoinableError


def _owner(item: Any) -> Any:
    while isinstance(item, np.ndarray) and item.base is not None:
        item = item.base
    return item


def _read(place: Any) -> Any:
    if isinstance(place, Names):
        return {name: place.namespace.get(name, _UNSET) for name in place.names}
    if isinstance(place, CellType):
        try:
            return [place.cell_contents]
        except ValueError:
            return []
    return np.array(place) if isinstance(place, np.ndarray) else dict(place) if isinstance(place, dict) else list(place)


def _write(place: Any, content: Any) -> None:
    if isinstance(place, CellType):
        for value in content:
            place.cell_contents = value
    elif isinstance(place, Names | dict):
        namespace = place.namespace if isinstance(place, Names) else place
        for name in _read(place).keys() | content.keys():
            if content.get(name, _UNSET) is _UNSET:
                namespace.pop(name, None)
        namespace.update({name: x for name, x in content.items() if x is not _UNSET})
    else:
        place[... if isinstance(place, np.ndarray) else slice(None)] = content


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray):
        return a.tobytes() == b.tobytes()  # of objects, these are the addresses
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(a[key] is b[key] for key in a)
    return len(a) == len(b) and all(map(operator.is_, a, b))
