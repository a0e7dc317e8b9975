"""The JSON form of the objects that users save and load."""

from __future__ import annotations

import dataclasses
import enum
import functools
import json
import math
import os
import reprlib
import types
import typing
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from robustdc._files import read_json, write_atomically
from robustdc.errors import InputError

FORMAT = 1


class Stored(ABC):
    """An object with a versioned JSON form."""

    #: How messages name it.
    _noun: ClassVar[str]
    _indent: ClassVar[int | None] = 1

    @abstractmethod
    def _content(self) -> dict[str, Any]:
        """Return every key but `format`."""

    @classmethod
    @abstractmethod
    def _from_content(cls, data: Mapping[str, Any]) -> Self:
        """Undo `_content`. A `KeyError`, `TypeError` or `ValueError` means that the data are damaged."""

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON form, in which a number that is not finite is null."""
        return {"format": FORMAT, **_plain(self._content())}

    def to_json(self) -> str:
        """Return the JSON text."""
        return json.dumps(self.to_dict(), indent=self._indent, allow_nan=False) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON to `path`, atomically."""
        write_atomically(path, self.to_json())

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Rebuild the object from `data` in the JSON form. Keys that this version does not know are ignored."""
        found = data.get("format") if isinstance(data, Mapping) else None
        if found != FORMAT or isinstance(found, bool):
            raise InputError(f'This version reads {cls._noun}s with "format": {FORMAT}, not {found!r}.')
        try:
            return cls._from_content(data)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            cause = f'the key "{error.args[0]}" is missing' if isinstance(error, KeyError) else error
            raise InputError(f"The {cls._noun} is incomplete or damaged: {cause}.") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote to `path`."""
        data = read_json(path)
        try:
            return cls.from_dict(data)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def rebuilt(kind: Any, data: Any, key: str = "") -> Any:
    """Return JSON `data` as the annotated type `kind`. Raises `KeyError` or `ValueError` where it does not fit."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any or (type(data) is kind and origin is None):
        return data
    if origin is types.UnionType:  # always `X | None`
        return None if data is None else rebuilt(inner[0], data, key)
    if kind is float and data is None:  # it was not finite
        return math.inf if key == "cost" else math.nan
    if kind is float and type(data) is int:
        return data
    if origin is list and isinstance(data, list):
        return [rebuilt(inner[0], item, key) for item in data]
    if origin is tuple and isinstance(data, list) and len(data) == len(inner):
        return tuple(rebuilt(part, item, key) for part, item in zip(inner, data, strict=True))
    if origin is dict and isinstance(data, Mapping):
        return {name: rebuilt(inner[1], item, name) for name, item in data.items()}
    if isinstance(kind, enum.EnumType) and isinstance(data, str):
        return kind(data)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(data, Mapping):
        # A field has no default if both kinds of default are missing.
        names = [x.name for x in dataclasses.fields(kind) if x.name in data or x.default is x.default_factory]
        return kind(**{name: rebuilt(_annotations(kind)[name], data[name], name) for name in names})
    raise ValueError(f'"{key}" cannot be {reprlib.repr(data)}')


_annotations = functools.cache(typing.get_type_hints)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
