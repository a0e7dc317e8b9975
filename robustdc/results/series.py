"""Several designs side by side: by several methods, or at several values of something."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from robustdc._stored import Stored, rebuilt
from robustdc.errors import InputError
from robustdc.results.result import Result, outcome_of
from robustdc.results.viewable import Viewable
from robustdc.results.wording import quantity


@dataclass(frozen=True, repr=False)
class Comparison(Stored, Viewable):
    """The designs of one problem by several methods. `comparison["mu"]` gives one, and printing gives a summary.

    Attributes
    ----------
    results
        In the order asked. A method that failed has the status `stopped`, and its reason in `error`.
    """

    results: list[Result]
    _noun = "comparison"

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, method: str | int) -> Result:
        names = [result.method for result in self.results]
        if isinstance(method, str) and method not in names:
            raise InputError(f'"{method}" was not compared. The methods were: {", ".join(names)}.')
        return self.results[names.index(method) if isinstance(method, str) else method]

    def __str__(self) -> str:
        return "\n".join(f"{result.method}: {outcome_of(result)}" for result in self.results)

    __repr__ = __str__

    def _content(self) -> dict[str, Any]:
        return {"results": [result.to_dict() for result in self.results]}

    @classmethod
    def _from_content(cls, data: Mapping[str, Any]) -> Self:
        if "status" in data and "results" not in data:
            raise InputError("This is one result, not a comparison. Read it with Result.load.")
        if "values" in data:
            raise InputError("This is a sweep, not a comparison. Read it with Sweep.load.")
        return cls(_results_in(data))


@dataclass(frozen=True, repr=False)
class Sweep(Stored, Viewable):
    """A trade-off curve: one design for each value of something. `sweep[0]` gives the first result.

    Attributes
    ----------
    name, unit
        Of what was varied.
    values
        In the order asked. One that is not a number is kept as text.
    results
        One for each value. Where a design failed, the status is `stopped`, and the reason is in `error`.
    """

    name: str
    values: list[Any]
    results: list[Result]
    unit: str = ""
    _noun = "sweep"

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    def __str__(self) -> str:
        pairs = zip(self.values, self.results, strict=True)
        return "\n".join(f"{self.name} = {quantity(value, self.unit)}: {outcome_of(x)}" for value, x in pairs)

    __repr__ = __str__

    def _content(self) -> dict[str, Any]:
        results = [result.to_dict() for result in self.results]
        return {"name": self.name, "unit": self.unit, "values": self.values, "results": results}

    @classmethod
    def _from_content(cls, data: Mapping[str, Any]) -> Self:
        if "values" not in data and ("status" in data or "results" in data):
            raise InputError("This is not a sweep. Read it with Result.load or Comparison.load.")
        values, results = rebuilt(list[Any], data["values"], "values"), _results_in(data)
        if len(values) != len(results) or not all(isinstance(value, int | float | str) for value in values):
            raise ValueError('"values" must hold a number or a text for each result')
        return cls(rebuilt(str, data["name"], "name"), values, results, rebuilt(str, data.get("unit", ""), "unit"))


def _results_in(data: Mapping[str, Any]) -> list[Result]:
    if not isinstance(data["results"], list) or not data["results"]:
        raise ValueError('"results" must list at least one result')
    return [Result.from_dict(item) for item in data["results"]]
