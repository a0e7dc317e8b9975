"""Envelopes that answer for one operating point at a time."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Answers, Choices, Envelope, Evaluation, Request
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.specification import Ranges
from robustdc.simulation.extremes import SIGNS, deviations_of
from robustdc.simulation.operating import OperatingPoint
from robustdc.worst_case.elite import EliteSet
from robustdc.worst_case.settings import SearchSettings


@dataclass(frozen=True, eq=False)
class Deviations(Generic[Choices]):
    """How far the signals can move below and above their steady values, shaped (2, signals)."""

    deviation: Array
    choices: Choices | None = None
    #: Where there is one time run: `mean` and `end`, each over all signals.
    statistics: Mapping[str, Array] = field(default_factory=dict)
    #: As in `Evaluation`.
    elite: EliteSet | None = None
    pieces: Array | None = None
    #: From where they are measured, if not from the point that was given.
    origin: OperatingPoint | None = None


class PointwiseEnvelope(Envelope[Choices]):
    """A subclass needs only `deviations`. `rows` are the signals asked about, and arrays have a column for each."""

    #: Whether it works about the steady state even where the runs start elsewhere; and whether it then stands for them.
    needs_rest, covers_runs = True, True

    @abstractmethod
    def deviations(
        self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Evaluation[Choices] | None
    ) -> Deviations[Choices]:
        """Return the envelope. Sides that the mask `wanted` leaves out may get the surrogate's."""

    def nearby(
        self, point: OperatingPoint, rows: Array, wanted: Array, near: Evaluation[Choices]
    ) -> Deviations[Choices]:
        """Return the envelope with the choices made at `near`."""
        return self.deviations(point, rows, wanted, near)

    def surrogate(self, point: OperatingPoint, rows: Array) -> Array:
        """Return a cheap, smooth estimate of the deviations, if `has_surrogate` is set."""
        raise NotImplementedError

    def evaluate(self, compiled: CompiledProblem, requests: Sequence[Request[Choices]]) -> Answers[Choices]:
        return compiled.map(_evaluate, [(self, request) for request in requests])

    def complete(self, compiled: CompiledProblem, requests: Sequence[Request[Choices]]) -> Answers[Choices]:
        return compiled.map(_complete, [(self, request) for request in requests])

    def perturb(self, compiled: CompiledProblem, requests: Sequence[Request[Choices]]) -> Answers[Choices]:
        return compiled.map(_perturb, [(self, request) for request in requests])

    def estimate(self, compiled: CompiledProblem, requests: Sequence[Request[Choices]]) -> Answers[Choices]:
        return compiled.map(_estimate if self.has_surrogate else _complete, [(self, request) for request in requests])


class _Site(Generic[Choices]):
    """The operating point of one request, with the surrogate there."""

    def __init__(
        self, compiled: CompiledProblem, envelope: PointwiseEnvelope[Choices], request: Request[Choices]
    ) -> None:
        where = request.design, request.scenario
        self.rows, self.moves = compiled.spec.rows, compiled.structure.moves
        self.point = (compiled.steady_point if envelope.needs_rest else compiled.operating_point)(*where, request.state)
        apart = compiled.starts_elsewhere and envelope.needs_rest and envelope.covers_runs
        #: From where the answer's deviations are measured.
        self.origin = compiled.operating_point(*where) if apart else self.point
        has_surrogate = envelope.has_surrogate and self.moves
        self.surrogate = self._from_origin(envelope.surrogate(self.point, self.rows)) if has_surrogate else None
        self.every = np.ones((2, len(self.rows)), dtype=bool)

    def answer(
        self, wanted: Array, compute: Callable[[OperatingPoint, Array, Array], Deviations[Choices]]
    ) -> Evaluation[Choices]:
        found = compute(self.point, self.rows, wanted) if self.moves else Deviations(np.zeros(wanted.shape))
        ranges = Ranges.about(found.origin or self.origin, self._from_origin(found.deviation), found.statistics)
        return Evaluation(ranges, self.point.state, found.choices, self.surrogate, wanted, found.elite, found.pieces)

    def _from_origin(self, deviation: Array) -> Array:
        if self.origin is self.point:
            return deviation
        ends = self.point.nominal[self.rows] + np.array(SIGNS)[:, None] * deviation
        return deviations_of(self.origin, self.rows, ends)


def _evaluate(
    compiled: CompiledProblem, envelope: PointwiseEnvelope[Choices], request: Request[Choices]
) -> Evaluation[Choices]:
    site = _Site(compiled, envelope, request)
    margins = compiled.spec.margins(site.origin.nominal)
    wanted = np.isfinite(margins)
    if site.surrogate is not None:  # a surrogate of nearly nothing says nothing: the effect may be of second order
        wanted &= ~((1e-6 * margins < site.surrogate) & (site.surrogate < SearchSettings.followed * margins))
    return site.answer(wanted, partial(envelope.deviations, earlier=request.near))


def _complete(
    compiled: CompiledProblem, envelope: PointwiseEnvelope[Choices], request: Request[Choices]
) -> Evaluation[Choices]:
    near = request.near
    if near and (near.elite or not envelope.has_surrogate):  # no side was left to the surrogate
        return near
    site = _Site(compiled, envelope, request)
    wanted = site.every if near is None or near.computed is None else ~near.computed
    found = site.answer(wanted, partial(envelope.deviations, earlier=None))
    deviation = np.where(wanted, found.ranges.deviation, near.ranges.deviation if near else 0.0)
    return dataclasses.replace(found, ranges=dataclasses.replace(found.ranges, deviation=deviation))


def _perturb(
    compiled: CompiledProblem, envelope: PointwiseEnvelope[Choices], request: Request[Choices]
) -> Evaluation[Choices]:
    if (near := request.near) is None or near.computed is None:
        return _evaluate(compiled, envelope, request)
    return _Site(compiled, envelope, request).answer(near.computed, partial(envelope.nearby, near=near))


def _estimate(
    compiled: CompiledProblem, envelope: PointwiseEnvelope[Choices], request: Request[Choices]
) -> Evaluation[Choices]:
    site, near = _Site(compiled, envelope, request), request.near
    deviation = 0.0 * site.every if site.surrogate is None else site.surrogate
    if near is not None and near.computed is not None and near.surrogate is not None:
        truth = near.ranges.deviation
        ratio = np.divide(truth, near.surrogate, out=np.ones_like(truth), where=near.surrogate > 0.1 * truth)
        deviation = np.maximum(truth + ratio * (deviation - near.surrogate), 0)
    return Evaluation(Ranges.about(site.origin, deviation), site.point.state, surrogate=site.surrogate)
