"""What the cost and the constraints see, and how they are evaluated."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, open_range, positive
from robustdc.errors import InputError, ModelError, UnknownNameError
from robustdc.model.equations import Equations
from robustdc.model.namespace import Namespace, call

STATISTICS = ("nominal", "min", "max", "mean", "end", "integral")


@dataclass(frozen=True, eq=False)
class Constraint:
    """A limit on any function of what the cost sees. It must hold for every value of the uncertain parameters.

    Parameters
    ----------
    value
        Takes the same object as the cost and returns a number.
    low, high
        The limits, with `None` for an open end. Equal ends make an equality.
    tolerance
        How far an equality may miss; by default 1e-4 of its right-hand side, or 1e-6 if that is zero.
    """

    value: Callable[[Any], float]
    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.value):
            raise InputError("The first argument of Constraint must be a function, such as lambda s: s.T.max.")
        if self.low is None and self.high is None:
            raise InputError("A Constraint needs low, high or both.")
        accepted_range(self)


def accepted_range(constraint: Constraint) -> tuple[float, float]:
    """Return the range of a constraint, with infinities for open ends."""
    low, high = open_range((constraint.low, constraint.high), "a Constraint")
    if low < high:
        return low, high
    slack = (1e-4 * abs(low) or 1e-6) if constraint.tolerance is None else positive(constraint.tolerance, "tolerance")
    return low - slack, high + slack


class _Number(float):
    """A decision, parameter or constant: a number that also answers as a signal which never moves."""

    @property
    def nominal(self) -> float:
        return float(self)

    min = max = mean = end = nominal


class _Signal:
    """The statistics of one scalar or array signal."""

    def __init__(self, name: str, rows: Array, read: Callable[[str, Array], Any]) -> None:
        self._name, self._rows, self._read = name, rows, read

    def __getattr__(self, statistic: str) -> Any:
        if statistic not in STATISTICS:
            raise UnknownNameError(f'"{self._name}" has no "{statistic}". A signal has {", ".join(STATISTICS)}.')
        return self._read(statistic, self._rows)

    def __getitem__(self, index: Any) -> _Signal:
        if not self._rows.ndim:
            self._not_a_number()
        return _Signal(self._name, self._rows[index], self._read)

    def _not_a_number(self, *_: Any) -> Any:
        raise ModelError(f'"{self._name}" varies in time, so it is not a number: read its .nominal, .min or .max.')

    __float__ = __neg__ = __abs__ = __pow__ = __add__ = __sub__ = __mul__ = __truediv__ = _not_a_number
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __lt__ = __gt__ = _not_a_number


class Summary:
    """Builds the object `s` that the cost and the constraints read, and records what they have read."""

    def __init__(self, equations: Equations, duration: float) -> None:
        self._equations, self._duration = equations, duration
        self._statistics: Mapping[str, Array] = {}
        #: The (statistic, signal row) pairs read since the last `view`.
        self.read: set[tuple[str, int]] = set()
        layout = equations.signals
        self._fixed = {
            name: x if np.ndim(x) or name in equations.choices else _Number(x)
            for name, x in equations.constants.items()
        }
        for name, rows in layout.rows.items():
            if name not in self._fixed:
                self._fixed[name] = _Signal(name, np.array(rows).reshape(layout.shapes[name]), self._lookup)

    def view(self, p: Array, statistics: Mapping[str, Array]) -> Namespace:
        """Return `s` for these parameters and statistics, each of which is an array over all signals."""
        self._statistics, self.read = statistics, set()
        numbers = zip(self._equations.parameters.labels, map(_Number, p), strict=True)
        return Namespace({**self._fixed, **dict(numbers)})

    def _lookup(self, statistic: str, rows: Array) -> Any:
        if statistic == "integral":
            return self._lookup("mean", rows) * self._duration
        if statistic not in self._statistics:
            name = self._equations.signals.labels[np.ravel(rows)[0]]
            raise ModelError(
                f'"{name}.{statistic}" needs one given time run, or runs of a given duration. Read .nominal, .min or '
                ".max; or give the problem profiles or a duration, and use pse or dynopt."
            )
        self.read.update((statistic, int(row)) for row in np.ravel(rows))
        return self._statistics[statistic][rows]


def cost_parts(cost: Callable[[Any], Any], s: Namespace) -> dict[str, float]:
    """Return the cost by part; a cost without parts is the one part `total`."""
    with np.errstate(all="ignore"):
        value = call(cost, "the cost", s)
    parts = value if isinstance(value, Mapping) else {"total": value}
    return {str(name): _number(part, "The cost") for name, part in parts.items()}


def constraint_value(name: str, constraint: Constraint, s: Namespace) -> float:
    """Return the value of one constraint."""
    with np.errstate(all="ignore"):
        return _number(call(constraint.value, f'the constraint "{name}"', s), f'The constraint "{name}"')


def _number(value: Any, what: str) -> float:
    if isinstance(value, _Signal):
        value._not_a_number()
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu":
        raise ModelError(f"{what} must give a real number, not {value!r}.")
    return float(array.item())
