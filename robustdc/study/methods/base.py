"""What all methods share."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from robustdc._values import positive, whole
from robustdc.envelopes.base import Envelope
from robustdc.model.problem import Problem
from robustdc.search.program import Search
from robustdc.search.sqp import SQP


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings that all methods share.

    Parameters
    ----------
    iterations
        The most steps of one search.
    tolerance
        A search ends when a step promises less than this share of the cost's sensitivity to the decisions.
    """

    name: ClassVar[str]
    iterations: int = 80
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        whole(self.iterations, "iterations")
        positive(self.tolerance, "tolerance")

    @abstractmethod
    def _envelope(self, problem: Problem) -> Envelope:
        """Return the envelope for this problem, or say why the pairing makes no sense."""

    def _search(self, problem: Problem) -> Search:
        return SQP(self.iterations, self.tolerance)

    def _notes(self, problem: Problem) -> list[str]:
        """Return what the reader of a result must know about how its envelope was made."""
        return []

    def _settings(self) -> dict[str, object]:
        return dataclasses.asdict(self)


@dataclass(frozen=True, kw_only=True)
class Identifying(Method):
    """A method that identifies its model from a run."""

    sigmas: float = 2.0
    sample_time: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.sigmas, "sigmas")
        if self.sample_time is not None:
            positive(self.sample_time, "sample_time")
