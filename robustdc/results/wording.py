"""Numbers and names with their units, as text."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence


def unit_of(units: Mapping[str, str], name: str) -> str:
    """Return the unit of a name, or nothing. An element such as `x[3]` has that of its array."""
    return units.get(name, units.get(name.partition("[")[0], ""))


def with_unit(name: str, unit: str) -> str:
    """Return a heading or an axis label such as `T (K)`."""
    return f"{name} ({unit})" if unit else name


def number(value: float | str | None, digits: int = 6) -> str:
    """Return some significant digits, a dash for None, or the option of a discrete decision as it is."""
    if value is None:
        return "-"
    if isinstance(value, str | int):
        return str(value)
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"  # so 1234 to three digits is 1230, with no exponent


def quantity(value: float | str | None, unit: str, digits: int = 6) -> str:
    """Return text such as `355 K`."""
    measured = isinstance(value, int | float) and math.isfinite(value)
    return f"{number(value, digits)} {unit}" if unit and measured else number(value, digits)


def listed(items: Sequence[str]) -> str:
    """Return text such as `a, b and c`."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
