"""The envelope of the worst histories that are found within a run of given duration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from robustdc.envelopes.base import Answers, Envelope, Evaluation, Request
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.worst_case.finite_horizon import FiniteHorizonSearch, Histories


@dataclass(frozen=True)
class FiniteHorizonEnvelope(Envelope[Histories]):
    """Searches briefly at the first design. At later ones, it ascends from there by `refinements` steps at most."""

    refinements: int
    seed: int = 0

    def evaluate(self, compiled: CompiledProblem, requests: Sequence[Request[Histories]]) -> Answers[Histories]:
        return compiled.map(_follow, [(request, self.refinements, self.seed) for request in requests])

    def perturb(self, compiled: CompiledProblem, requests: Sequence[Request[Histories]]) -> Answers[Histories]:
        return compiled.map(_follow, [(request, 0, self.seed) for request in requests])

    def seeded(self, seed: int) -> FiniteHorizonEnvelope:
        return FiniteHorizonEnvelope(self.refinements, seed)


def _follow(compiled: CompiledProblem, request: Request[Histories], steps: int, seed: int) -> Evaluation[Histories]:
    point = compiled.operating_point(request.design, request.scenario, request.state)
    search = FiniteHorizonSearch(point, compiled.spec, seed)
    known = request.near.choices if request.near else None
    ranges, histories = search.follow(known or search.explore(thorough=False), steps)
    return Evaluation(ranges, point.state, histories)
