"""Disturbances whose history is given in advance, or drawn at random."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, finite, frozen_array, positive, store, whole
from robustdc.errors import InputError, suggest
from robustdc.model.uncertain import Distribution

_MAX_POINTS = 1_000_000


class History(ABC):
    """A history made from `_terms`, each a number, the name of a decision or parameter, or a distribution.

    The first term is the value at rest. A problem sets `nominal` and the bounding box, `low` to `high`, on its copy.
    """

    low: float
    high: float
    nominal: float
    _terms: tuple[Any, ...]

    @abstractmethod
    def _table(self, terms: Array, fineness: int = 1) -> tuple[Array, Array]:
        """Return times and values for these numbers: points joined by straight lines, with a repeated time a jump."""

    def _box(self, lows: Array, highs: Array) -> tuple[float, float]:
        return float(lows.min()), float(highs.max())

    def _keep(self, terms: Any) -> None:
        kind = type(self).__name__
        if isinstance(terms, str) or not np.iterable(terms) or not (listed := list(map(Distribution.wrap, terms))):
            raise InputError(f"{kind} needs a list of values, not {terms!r}.")
        if isinstance(listed[0], Distribution):
            raise InputError(
                f"The first value of {kind} is where the plant rests, so it must be a number or a name. "
                "To make it random, name an uncertain parameter that has the distribution."
            )
        checked = [x if isinstance(x, str | Distribution) else finite(x, f"Each value of {kind}") for x in listed]
        store(self, _terms=tuple(checked))


@dataclass(frozen=True, eq=False)
class Profile(History):
    """A tabulated disturbance. The plant rests at the first value before time zero.

    A run lasts as long as the longest of a problem's profiles, and a shorter one keeps its last value.

    Parameters
    ----------
    times
        Instants from zero, in order. A repeated one is a jump.
    values
        At those instants, joined by straight lines. Each is a number, the name of a decision or an uncertain
        parameter, or a SciPy distribution, which is drawn anew for each run.
    """

    times: Any
    values: Any

    def __post_init__(self) -> None:
        self._keep(self.values)
        store(self, times=_instants(self.times, "Profile"), values=self._terms)
        if len(self.times) != len(self._terms):
            raise InputError(f"Profile has {len(self.times)} times and {len(self._terms)} values. Give one for each.")

    def _table(self, terms: Array, fineness: int = 1) -> tuple[Array, Array]:
        return self.times, terms


@dataclass(frozen=True, eq=False)
class Steps(History):
    """A disturbance that steps through levels. The plant rests at the first.

    Parameters
    ----------
    levels
        Each is a number, a name or a distribution, as for `Profile`.
    every
        How long each level lasts, the first included; or a list with one duration for each level.
    ramp
        If above zero, each level after the first is reached by a ramp that takes this much of its duration.
    """

    levels: Any
    _: KW_ONLY
    every: float | Sequence[float]
    ramp: float = 0.0

    def __post_init__(self) -> None:
        self._keep(self.levels)
        durations = frozen_array(self.every, "The durations of Steps")
        if durations.shape not in ((), (len(self._terms),)) or not (durations > 0).all():
            raise InputError(f"every must be a time above zero, or one for each of the {len(self._terms)} levels.")
        store(self, levels=self._terms, every=durations.tolist())
        if not 0 <= finite(self.ramp, "The ramp of Steps") <= self._durations[1:].min(initial=math.inf):
            raise InputError(f"The ramp of Steps must lie between zero and the shortest level, not {self.ramp:g}.")

    @classmethod
    def random(cls, distribution: Any, *, every: float, count: int, nominal: float | str | None = None) -> Steps:
        """Return the `nominal` level, by default the median, then `count` draws of `distribution`, `every` apart."""
        law = Distribution.wrap(distribution)
        if not isinstance(law, Distribution):
            raise InputError(f"Steps.random needs a SciPy distribution such as norm(5, 1), not {distribution!r}.")
        draws = [law] * whole(count, "count", most=10_000)
        return cls([law.nominal if nominal is None else nominal, *draws], every=every)

    @property
    def _durations(self) -> Array:
        return np.broadcast_to(np.array(self.every), len(self._terms))

    def _table(self, terms: Array, fineness: int = 1) -> tuple[Array, Array]:
        ends = np.cumsum(self._durations)
        arrivals = np.append(0.0, np.minimum(ends[:-1] + self.ramp, ends[1:]))
        return np.column_stack([arrivals, ends]).ravel(), np.repeat(terms, 2)


@dataclass(frozen=True, eq=False)
class Sinusoid(History):
    """The disturbance `mean + amplitude * sin(frequency * t)`, begun from rest at its mean.

    Parameters
    ----------
    mean, amplitude
        Each is a number, a name or (the amplitude only) a distribution, as for `Profile`.
    period, frequency
        Give one, in any of those three forms. The frequency is in radians per unit of time.
    duration
        Of the run; by default ten periods, if the period is a number.
    """

    mean: Any
    amplitude: Any
    _: KW_ONLY
    period: Any = None
    frequency: Any = None
    duration: float | None = None

    def __post_init__(self) -> None:
        if (self.period is None) == (self.frequency is None):
            raise InputError("Sinusoid needs a period or a frequency, but not both.")
        self._keep([self.mean, self.amplitude, self.frequency if self.period is None else self.period])
        if isinstance(pace := self._terms[2], float):
            speed = angular_frequency(self, positive(pace, "The period or frequency of Sinusoid"))
            store(self, duration=20 * math.pi / speed if self.duration is None else self.duration)
        elif self.duration is None:
            raise InputError("Sinusoid needs a duration of its own if its period or frequency is not a number.")
        store(self, duration=positive(self.duration, "The duration of Sinusoid"))

    def _box(self, lows: Array, highs: Array) -> tuple[float, float]:
        amplitude = max(abs(lows[1]), abs(highs[1]))
        return float(lows[0] - amplitude), float(highs[0] + amplitude)

    def _table(self, terms: Array, fineness: int = 1) -> tuple[Array, Array]:
        speed, duration = angular_frequency(self, float(terms[2])), float(self.duration or 0)
        count = max(abs(speed) * duration / (2 * math.pi), 0.25) * 64 * fineness
        if count > _MAX_POINTS:
            raise InputError(
                f"The Sinusoid has too many periods to follow in {duration:g}: it takes {count:.3g} points, and the "
                f"limit is {_MAX_POINTS}. Shorten its duration."
            )
        times = np.append(np.arange(count - 1e-6) * duration / count, duration)
        # Chords lose amplitude. This factor gives their fundamental the amplitude of the sine itself. The tops
        # are kept to its range, beyond which a model need not be defined.
        factor = np.sinc(speed * duration / count / (2 * math.pi)) ** -2
        return times, terms[0] + terms[1] * (factor * np.sin(speed * times)).clip(-1, 1)


def angular_frequency(sinusoid: Sinusoid, pace: float) -> float:
    """Return the radians per unit of time, given the value of the sinusoid's period or frequency."""
    return pace if sinusoid.period is None else 2 * math.pi / pace if pace else math.inf


def terms_of(item: Any) -> tuple[Any, ...]:
    """Return the numbers, names and distributions that make a profile; none for any other disturbance."""
    return item._terms if isinstance(item, History) else ()


def tabulate(profile: History, terms: Array, fineness: int = 1) -> tuple[Array, Array]:
    """Return the profile's times and values, with these numbers for its terms."""
    return profile._table(terms, fineness)


def length_of(profile: History) -> float:
    """Return how long the profile lasts by itself."""
    if isinstance(profile, Sinusoid):
        return float(profile.duration or 0)
    return float(tabulate(profile, np.ones(len(profile._terms)))[0][-1])


def lasting(profile: History, duration: float) -> History:
    """Return a sinusoid that goes on for `duration`, or any other profile as it is."""
    if isinstance(profile, Sinusoid):
        store(profile := copy.copy(profile), duration=duration)
    return profile


def with_choices(item: Any, choices: Mapping[str, Any]) -> Any:
    """Return a disturbance with numbers in place of the discrete decisions that it names."""
    if not isinstance(item, History):
        return item
    numbers = {
        name: finite(x + 0 if isinstance(x := choices[name], bool) else x, f'"{name}" in a profile')
        for name in item._terms
        if isinstance(name, str) and name in choices
    }
    store(item := copy.copy(item), _terms=tuple(numbers.get(x, x) if isinstance(x, str) else x for x in item._terms))
    return item


def with_box(profile: History, name: str, parameters: Mapping[str, Any]) -> History:
    """Return a copy with its box, which covers the ranges of the decisions and parameters that it names."""
    ranges = []
    for term in profile._terms:
        if isinstance(term, str) and term not in parameters:
            raise InputError(
                f'The disturbance "{name}" reads "{term}", which is neither a decision nor an uncertain '
                f"parameter. {suggest(term, parameters)}"
            )
        item: Any = parameters[term] if isinstance(term, str) else term
        usual = getattr(item, "nominal", getattr(item, "start", item))
        ranges.append((getattr(item, "low", item), getattr(item, "high", item), usual))
    lows, highs, usuals = np.array(ranges, dtype=float).T
    bound, (low, high) = copy.copy(profile), profile._box(lows, highs)
    # The methods for bounded disturbances see the box alone.
    store(bound, low=low, high=high, nominal=float(usuals[0]), hold=None, rate=None)
    return bound


def _instants(times: Any, kind: str) -> Array:
    instants = frozen_array(times, f"The times of {kind}", 1)
    for index in np.flatnonzero(np.diff(instants) < 0)[:1]:
        raise InputError(
            f"The times of {kind} are out of order: {instants[index + 1]:g} (index {index + 1}) comes after "
            f"{instants[index]:g}. Sort them, and repeat a time for a jump."
        )
    if len(instants) < 2 or instants[0] != 0 or instants[-1] == 0:
        raise InputError(f"The times of {kind} must start at zero and end above it.")
    return instants
