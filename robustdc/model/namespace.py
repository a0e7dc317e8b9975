"""The one flat namespace that the user's functions read, and guarded calls to those functions."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from typing import Any

from robustdc.errors import InputError, ModelError, RobustDCError, UnknownNameError, suggest

#: A number, the name of any variable, or a function of the namespace.
Value = float | str | Callable[[Any], Any]

#: What `call` hands a function and its arguments to. A trace sets its own, which no other thread sees.
caller: ContextVar[Callable[..., Any]] = ContextVar("caller", default=operator.call)


class Namespace:
    """Variables by attribute (`v.T`) or by key (`v["T"]`). It is a live view of `values`."""

    def __init__(self, values: dict[str, Any]) -> None:
        object.__setattr__(self, "__dict__", values)

    def __getattr__(self, name: str) -> Any:
        raise UnknownNameError(f'"{name}" is not defined in the problem. {suggest(name, self.__dict__)}')

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dict__ and name.endswith("]"):
            base, _, index = name[:-1].partition("[")
            try:
                return self.__dict__[base][tuple(int(part) for part in index.split(","))]
            except (KeyError, IndexError, TypeError, ValueError):
                pass
        return getattr(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise ModelError(f'"{name}" cannot be assigned: the namespace is read-only. Use a local variable.')


class Watched(Namespace):
    """A namespace that adds to `read` each name that is asked of it, and every name if it is read as a whole."""

    __slots__ = ("__read",)

    def __init__(self, values: dict[str, Any], read: set[str]) -> None:
        super().__init__(values)
        object.__setattr__(self, "_Watched__read", read)

    def __getattribute__(self, name: str) -> Any:
        values, read = (object.__getattribute__(self, own) for own in ("__dict__", "_Watched__read"))
        read.update(values if name == "__dict__" else [name])
        return object.__getattribute__(self, name)

    def __getitem__(self, name: str) -> Any:
        object.__getattribute__(self, "_Watched__read").add(name)
        return Namespace(object.__getattribute__(self, "__dict__"))[name]


def resolve(value: Value, v: Namespace) -> Any:
    """Return the current value of a number, a name or a function."""
    if isinstance(value, str):
        return v[value]
    return value(v) if callable(value) else value


def call(function: Callable[..., Any], what: str, *arguments: Any) -> Any:
    """Call one of the user's functions; if it raises, say which it was."""
    try:
        return caller.get()(function, *arguments)
    except UnknownNameError as error:
        raise ModelError(f"In {what}: {error}") from error
    except RobustDCError:
        raise
    except Exception as error:
        advice = _advice(error) if isinstance(error, TypeError) else ""
        raise ModelError(f"{what[0].upper()}{what[1:]} raised {type(error).__name__}: {error}{advice}") from error


def _advice(error: TypeError) -> str:
    if re.match(r"'(numpy.float64|float|numpy.ndarray)' object is not callable", str(error)):
        return ". Variables and statistics are plain numbers: write s.T.max, not s.T.max() or np.max(s.T)."
    if error.__traceback__ and not error.__traceback__.tb_next and "required positional argument" in str(error):
        return ". A model's functions take one argument, and read every variable from it, as in v.T."
    return ""


def expect_keys(returned: Any, names: Collection[str], what: str) -> None:
    """Refuse a return value that is not a mapping with exactly these names."""
    if not isinstance(returned, Mapping):
        raise ModelError(f"{what} must return a dict with the keys {', '.join(names)}, not {type(returned).__name__}.")
    for name in returned:
        if name not in names:
            raise ModelError(f'{what} returned the unexpected key "{name}". {suggest(name, names)}')
    for name in names:
        if name not in returned:
            raise ModelError(f'{what} returned nothing for "{name}". Add that key to the dict.')


def named(mapping: Any, what: str) -> dict[str, Any]:
    """Return a copy of an optional mapping whose keys are names."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise InputError(f"{what} must be a dict keyed by name, not {type(mapping).__name__}.")
    for name in mapping:
        if not isinstance(name, str) or not name:
            raise InputError(f"The keys of {what} must be names, not {name!r}.")
    return dict(mapping)
