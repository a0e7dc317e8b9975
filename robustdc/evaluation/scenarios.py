"""Values of the uncertain parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError, OperatingError
from robustdc.model.uncertain import Distribution, Weighted, group_of
from robustdc.model.variables import Interval

_MAX_CORNERS = 64
#: An interval whose ends are further apart than this ratio is searched half on a linear scale and half on a log scale.
_WIDE, _KNOTS = 30, np.linspace(0, 1, 257)
_MAX_REALISATIONS, _MAX_SCENARIOS = 10_000, 200_000


@dataclass(frozen=True)
class Scenario:
    """One realisation of the parameters that come as a set, and a position in the unit box of the intervals."""

    realisation: int
    position: tuple[float, ...]
    #: The parameters that have a distribution, in one random run. Without them they are nominal.
    drawn: tuple[float, ...] = ()


class Uncertainty:
    """The set of all scenarios."""

    def __init__(self, uncertain: Mapping[str, Any]) -> None:
        self.names = list(uncertain)
        self._intervals: dict[str, Any] = {
            name: x for name, x in uncertain.items() if isinstance(x, Interval) and x.high > x.low
        }
        self.random = [name for name, item in uncertain.items() if isinstance(item, Distribution)]
        #: The values that do not come from an interval, and the weight, of each realisation.
        self.realisations = [{name: item.nominal for name, item in uncertain.items()}]
        self.weights = np.ones(1)
        groups: dict[Any, dict[str, Any]] = {}
        for name, item in uncertain.items():
            if isinstance(item, Weighted):
                groups.setdefault(group_of(item) or (name,), {})[name] = item
        weights = [next(iter(group.values())).weights for group in groups.values()]
        if (count := math.prod(map(len, weights))) > _MAX_REALISATIONS:
            raise InputError(
                f"The Weighted sets make {count} combinations; the limit is {_MAX_REALISATIONS}. "
                "Tie them together with Weighted.jointly."
            )
        for group, shares in zip(groups.values(), weights, strict=True):
            choices = [{name: item.values[index] for name, item in group.items()} for index in range(len(shares))]
            self.realisations = [{**others, **choice} for others in self.realisations for choice in choices]
            self.weights = np.outer(self.weights, shares).ravel()
        self.dimension = len(self._intervals)
        self._scales = [_scale_of(item) for item in self._intervals.values()]

    def shares(self, positions: Array) -> Array:
        """Return how far along each interval, the last axis, these positions lie."""
        shares = np.array(positions, dtype=float)
        for axis, scale in enumerate(self._scales):
            if scale:
                shares[..., axis] = np.interp(shares[..., axis], *scale)
        return shares

    def values(self, scenario: Scenario) -> dict[str, float]:
        """Return every uncertain parameter, in the problem's order."""
        ranged = zip(self._intervals.items(), self.shares(np.array(scenario.position)).tolist(), strict=True)
        inside = {name: (1 - share) * item.low + share * item.high for (name, item), share in ranged}
        return {
            **self.realisations[scenario.realisation],
            **inside,
            **dict(zip(self.random, scenario.drawn, strict=False)),
        }

    def describe(self, scenario: Scenario) -> str:
        """Return words such as ` at Fh = 0.15`, or nothing if no parameter is uncertain."""
        return describe(
            {name: x for name, x in self.values(scenario).items() if scenario.drawn or name not in self.random}
        )

    def nominal(self) -> Scenario:
        """Return the likeliest realisation, with each interval at its nominal value."""
        shares = ((item.nominal - item.low) / (item.high - item.low) for item in self._intervals.values())
        pairs = zip(shares, self._scales, strict=True)
        position = tuple(float(np.interp(share, *scale[::-1])) if scale else share for share, scale in pairs)
        return Scenario(int(np.argmax(self.weights)), position)

    def initial(self) -> list[Scenario]:
        """Return the scenarios that a search begins with. It adds those that turn out worse."""
        return self._each(self._corners(None) if self.dimension <= 2 else [self.nominal().position])

    def sample(self, density: int, seed: int) -> list[Scenario]:
        """Return the corners, the nominal point, and a Latin hypercube of `density` points for each interval."""
        rng, count = np.random.default_rng(seed), density * self.dimension
        inside = [tuple(row) for row in latin_hypercube(count, self.dimension, rng).tolist()]
        return self._each([*self._corners(rng, min(4 * density, _MAX_CORNERS)), self.nominal().position, *inside])

    def _corners(self, rng: np.random.Generator | None, most: int = _MAX_CORNERS) -> list[tuple[float, ...]]:
        if rng is None or 2**self.dimension <= most:
            return list(itertools.product((0.0, 1.0), repeat=self.dimension))
        return [tuple(map(float, row)) for row in rng.integers(2, size=(most, self.dimension))]

    def _each(self, positions: Sequence[tuple[float, ...]]) -> list[Scenario]:
        if (count := len(self.weights) * len(positions)) > _MAX_SCENARIOS:
            raise InputError(
                f"The Weighted sets and the intervals make {count} scenarios; the limit is {_MAX_SCENARIOS}."
            )
        return [Scenario(index, x) for index in range(len(self.weights)) for x in dict.fromkeys(positions)]


def _scale_of(item: Any) -> tuple[Array, Array] | None:
    """Return positions and the shares of a wide interval at which they lie; None if the two are the same."""
    smaller, larger = sorted((abs(item.low), abs(item.high)))
    if item.low <= 0 <= item.high or larger <= _WIDE * smaller:
        return None
    shares = (np.geomspace(item.low, item.high, len(_KNOTS)) - item.low) / (item.high - item.low)
    return (_KNOTS + shares) / 2, shares


def describe(values: Mapping[str, float]) -> str:
    """Return words such as ` at Fh = 0.15`, or nothing for no values."""
    return " at " + ", ".join(f"{name} = {value:.6g}" for name, value in values.items()) if values else ""


def latin_hypercube(count: int, dimension: int, rng: np.random.Generator, *, centred: bool = True) -> Array:
    """Return `count` points of the unit cube, one in each of as many slices of every axis."""
    if not count or dimension < 1 + centred:  # importing SciPy's statistics takes a third as long as a small design
        return np.tile((np.arange(count)[:, None] + 0.5) / max(count, 1), dimension)
    from scipy.stats import qmc

    return np.asarray(qmc.LatinHypercube(dimension, scramble=not centred, rng=rng).random(count))


def located(error: OperatingError, where: str) -> OperatingError:
    """Return the error with the scenario in which it arose, such as ` at Fh = 0.15`, put before its message."""
    if where:
        error.args = (f"{where.strip()}, {error}",)
    return error
