"""The envelope that the refined critical profiles reach on the nonlinear plant (Ricardez-Sandoval 2008, 5.3.3)."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.envelopes.base import Answers, Evaluation, Request
from robustdc.envelopes.pointwise import Deviations, PointwiseEnvelope
from robustdc.errors import SimulationError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import RESOLUTION, SHORT_SEARCH
from robustdc.simulation.extremes import SIGNS, Side, all_sides
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.candidate import Failure
from robustdc.worst_case.elite import EliteSet
from robustdc.worst_case.frank_wolfe import ascend, final_deviation
from robustdc.worst_case.global_search import GlobalSearch, search_round
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.settings import settings_for

Profiles = dict[Side, Waveform]


@dataclass(frozen=True)
class WorstCaseEnvelope(PointwiseEnvelope[Profiles]):
    """Ascends from each linear critical profile for at most `refinements` steps.

    Where an earlier global search has left an elite set, that is searched on instead. So it is where the profiles lead
    astray and runs are too dear to leave that to the verification.
    """

    refinements: int
    has_surrogate = True

    def surrogate(self, point: OperatingPoint, rows: Array) -> Array:
        return LinearWorstCase(point, rows).deviation

    def deviations(
        self, point: OperatingPoint, rows: Array, wanted: Array, earlier: Evaluation[Profiles] | None
    ) -> Deviations[Profiles]:
        linear, settings = LinearWorstCase(point, rows), settings_for(point.loop)
        deviation = linear.deviation.copy()
        if point.loop.linear:
            return Deviations(deviation)
        if earlier and earlier.elite:
            return Deviations(deviation, elite=earlier.elite)
        profiles = {(int(side), int(column)): linear.profile(side, column) for side, column in np.argwhere(wanted)}
        if self.refinements and settings.economises:
            ends = (final_deviation(point, profile, rows[s[1]], SIGNS[s[0]]) for s, profile in profiles.items())
            if any(end < settings.astray * deviation[side] for side, end in zip(profiles, ends, strict=True)):
                return Deviations(deviation, elite=EliteSet())
        for side, profile in profiles.items():
            profiles[side], deviation[side] = ascend(point, profile, rows[side[1]], SIGNS[side[0]], self.refinements)
        return Deviations(self._with_margin(point, deviation, linear.deviation), profiles)

    def nearby(
        self, point: OperatingPoint, rows: Array, wanted: Array, near: Evaluation[Profiles]
    ) -> Deviations[Profiles]:
        linear = self.surrogate(point, rows)
        if near.elite:
            return _of_elite(near.elite, point, rows, wanted, linear)
        deviation = linear.copy()
        for side, profile in (near.choices or {}).items():  # at a maximum, the profile's own change is of second order
            deviation[side] = final_deviation(point, profile, rows[side[1]], SIGNS[side[0]])
        return Deviations(self._with_margin(point, deviation, linear), near.choices)

    def evaluate(self, compiled: CompiledProblem, requests: Sequence[Request[Profiles]]) -> Answers[Profiles]:
        return _searched_globally(compiled, requests, super().evaluate(compiled, requests))

    def complete(self, compiled: CompiledProblem, requests: Sequence[Request[Profiles]]) -> Answers[Profiles]:
        return _searched_globally(compiled, requests, super().complete(compiled, requests))

    def _with_margin(self, point: OperatingPoint, reached: Array, linear: Array) -> Array:
        """Add what an ascent across a clip may fall short by. It fades where the loop acts as its linearisation."""
        reached = np.maximum(reached, 0.0)
        if not (self.refinements and point.loop.nonsmooth):
            return reached
        return np.asarray(reached + np.minimum(RESOLUTION * reached, np.abs(reached - linear) / 2))


def _of_elite(
    elite: EliteSet, point: OperatingPoint, rows: Array, wanted: Array, linear: Array
) -> Deviations[Profiles]:
    pieces = np.maximum((1 + SHORT_SEARCH) * elite.deviations_at(point, rows, wanted), linear * ~wanted)
    return Deviations(pieces.max(axis=0), elite=elite, pieces=pieces)


def _searched_globally(
    compiled: CompiledProblem, requests: Sequence[Request[Profiles]], answers: Answers[Profiles]
) -> Answers[Profiles]:
    """Return the answers, with a short global search for each whose elite set has not been measured at its design."""
    spec, settings, results = compiled.spec, settings_for(compiled.loop), list(answers)
    waiting = {i: x for i, x in enumerate(answers) if isinstance(x, Evaluation) and x.pieces is None}
    searches = {
        i: GlobalSearch(requests[i].design, requests[i].scenario, x.state, spec.margins(x.ranges.nominal), x.elite)
        for i, x in waiting.items()
        if x.elite
    }
    while searches:
        going = [*searches.values()]
        eased = [x.beside(going) for x in going] if settings.economises else going
        later, searches = zip(searches, search_round(compiled, eased, settings.brief, 0), strict=True), {}
        for index, after in later:
            if isinstance(after, Failure):
                results[index] = SimulationError(after.message)
                continue
            old = waiting[index]
            search = dataclasses.replace(after, margins=spec.margins(old.ranges.nominal))
            if search.elite.rounds < settings.first_rounds:
                searches[index] = search
            else:
                point = compiled.operating_point(search.design, search.scenario, search.state)
                highest = np.reshape([search.elite.highest(side) for side in all_sides(len(spec.rows))], (2, -1))
                wanted = highest >= settings.followed * search.margins
                found = _of_elite(search.elite, point, spec.rows, wanted, old.ranges.deviation)
                ranges = dataclasses.replace(old.ranges, deviation=found.deviation)
                results[index] = Evaluation(ranges, old.state, None, old.surrogate, wanted, search.elite, found.pieces)
    return results
