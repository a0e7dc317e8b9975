"""The global search, for a loop that has many local maxima, as batches of independent jobs.

One round optimises the known maxima further, runs beam searches, crosses known sequences over, and then optimises the
best of what is new. Its random choices come from the seed and the number of the round alone.
"""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError
from robustdc.worst_case.beam_search import beam_search
from robustdc.worst_case.candidate import Failure
from robustdc.worst_case.elite import EliteSet
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.settings import RoundSize, SearchSettings
from robustdc.worst_case.switching import SwitchingSequence
from robustdc.worst_case.switching_times import LocalMaximum, SequenceRun, optimise_switching

_Found = dict[Side, LocalMaximum]


@dataclass(frozen=True, eq=False)
class GlobalSearch:
    """A search at one design and scenario. `margins` are the deviations that matter: zero where every one does."""

    design: Mapping[str, float]
    scenario: Scenario
    #: A state near the steady state, if one is known.
    state: Array | None
    margins: Array
    elite: EliteSet

    @property
    def tight(self) -> list[Side]:
        """The sides that get the whole effort."""
        return [
            side for side in self.elite.maxima if self.elite.highest(side) >= SearchSettings.tight * self.margins[side]
        ]

    def beside(self, searches: Sequence[GlobalSearch]) -> GlobalSearch:
        """Return the search with less effort for each side on which another scenario of its design is clearly worse.

        Such a side cannot bind while the other does, so it is only followed. This serves a solver, never a verdict.
        """
        margins, rivals = self.margins.copy(), [x for x in searches if x is not self and x.design == self.design]
        for side in self.tight:
            excess = max((x.elite.highest(side) - x.margins[side] for x in rivals), default=-np.inf)
            contending = SearchSettings.contender * (margins[side] + excess)
            if margins[side] and self.elite.highest(side) < contending:
                margins[side] = contending / SearchSettings.tight
        return dataclasses.replace(self, margins=margins)


@dataclass(frozen=True, eq=False)
class _Optimise:
    side: Side
    sequence: SwitchingSequence
    runs: int
    to_beat: float = 0.0

    def __call__(self, point: OperatingPoint, rows: Array) -> _Found:
        row, sign = rows[self.side[1]], SIGNS[self.side[0]]
        return {self.side: optimise_switching(point, self.sequence, row, sign, self.runs, self.to_beat)}


@dataclass(frozen=True, eq=False)
class _BestOf:
    """Runs some sequences; without any, the linear critical profile."""

    side: Side
    sequences: list[SwitchingSequence]

    def __call__(self, point: OperatingPoint, rows: Array) -> _Found:
        items = point.items
        tried = self.sequences or [SwitchingSequence.of(LinearWorstCase(point, rows).profile(*self.side), items)]
        runs = (SequenceRun(point, sequence, rows[self.side[1]], SIGNS[self.side[0]]) for sequence in tried)
        best = max(runs, key=lambda run: run.deviation)
        return {self.side: LocalMaximum(best.sequence, best.deviation)}


@dataclass(frozen=True, eq=False)
class _Beam:
    known: list[SwitchingSequence]
    depth: int
    seed: int
    wide: bool = False

    def __call__(self, point: OperatingPoint, rows: Array) -> _Found:
        rng = np.random.default_rng(self.seed)
        return beam_search(point, rows, self.known, SearchSettings.beam_width, self.depth, rng, wide=self.wide)


_Move = _Optimise | _BestOf | _Beam


def search_round(
    compiled: CompiledProblem, searches: Sequence[GlobalSearch], size: RoundSize, seed: int
) -> list[GlobalSearch | Failure]:
    """Return each search one round later."""
    found: list[dict[Side, list[LocalMaximum]]] = [defaultdict(list) for _ in searches]
    starts: list[dict[Side, list[LocalMaximum]]] = [defaultdict(list) for _ in searches]
    failures: dict[int, Failure] = {}

    def run(moves: list[tuple[int, _Move]]) -> None:
        jobs = [(searches[i].design, searches[i].scenario, searches[i].state, move) for i, move in moves]
        for (index, move), result in zip(moves, compiled.map(_make, jobs), strict=True):
            if isinstance(result, OperatingError | Failure):
                failures.setdefault(index, result if isinstance(result, Failure) else Failure.of(result))
                continue
            for side, maximum in result.items():
                (found if isinstance(move, _Optimise) else starts)[index][side].append(maximum)

    moves: list[tuple[int, _Move]] = []
    for index, search in enumerate(searches):
        parameters = compiled.parameters(search.design, search.scenario)
        unmoved = np.array_equal(np.asarray(search.elite.parameters), parameters)
        for side, maxima in search.elite.maxima.items():
            for maximum, runs in zip(maxima, _runs(maxima, search.margins[side], size), strict=False):
                if unmoved and (maximum.settled or runs <= 2):
                    found[index][side].append(maximum)
                else:
                    moves.append((index, _Optimise(side, maximum.sequence, runs)))
        moves += [(index, move) for move in _new_starts(search, size, seed)]
    run(sorted(moves, key=lambda pair: not isinstance(pair[1], _Beam)))  # the longest jobs first
    moves = []
    for index, search in enumerate(searches):
        for side, new in starts[index].items() if index not in failures else ():
            known, margin = max((x.deviation for x in found[index][side]), default=0.0), search.margins[side]
            new.sort(key=lambda start: -start.deviation)
            if max(known, new[0].deviation) >= SearchSettings.tight * margin:
                good = [x for x in new if x.deviation > SearchSettings.promising * known]
                good = [x for x in good if not _is_known(x, found[index][side])]
                moves += [(index, _Optimise(side, x.sequence, size.new_runs, 0.97 * known)) for x in good]
            elif new[0].deviation > known and new[0].deviation >= SearchSettings.followed * margin:
                moves.append((index, _Optimise(side, new[0].sequence, size.old_runs)))
            elif new[0].deviation > known:
                found[index][side].append(new[0])
    run(moves)
    elites = (EliteSet({}, compiled.parameters(x.design, x.scenario), x.elite.rounds + 1) for x in searches)
    return [
        failures.get(index) or dataclasses.replace(search, elite=elite.joined(found[index]))
        for index, (search, elite) in enumerate(zip(searches, elites, strict=True))
    ]


def _make(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, near: Array | None, move: _Move
) -> _Found | Failure:
    try:
        return move(compiled.operating_point(design, scenario, near), compiled.spec.rows)
    except DivergenceError as error:
        return Failure.of(error)


def _is_known(start: LocalMaximum, maxima: Sequence[LocalMaximum]) -> bool:
    """Say whether a start is a known maximum again, with a change in a past that does not matter."""
    return any(abs(start.deviation - known.deviation) < 1e-3 * abs(known.deviation) for known in maxima)


def _runs(maxima: Sequence[LocalMaximum], margin: float, size: RoundSize) -> list[int]:
    """Return the runs that each known maximum of one side gets. Those beyond the list are dropped."""
    highest = maxima[0].deviation
    if highest < SearchSettings.tight * margin:
        return [2] * int(highest >= SearchSettings.followed * margin)
    return [size.old_runs if x.deviation >= SearchSettings.contender * highest else 1 for x in maxima]


def _new_starts(search: GlobalSearch, size: RoundSize, seed: int) -> list[_Move]:
    elite, rng = search.elite, np.random.default_rng([seed, search.elite.rounds])
    donors = [maximum.sequence for side in search.tight for maximum in elite.maxima[side]]
    moves: list[_Move] = []
    for side in search.tight:
        own = [maximum.sequence for maximum in elite.maxima[side]]
        moves.append(_BestOf(side, [_crossover(own, donors, rng) for _ in range(size.crossovers)]))
        if elite.rounds % 4 == 1:
            moves.append(_BestOf(side, []))
    for _ in range(size.beams):
        known = [donors[i] for i in rng.permutation(len(donors))[:2]]
        known = [x for x in known if sum(map(len, x.dwells)) <= SearchSettings.longest_followed]
        moves.append(_Beam(known, size.depth, int(rng.integers(2**32))))
    return moves + [_Beam([], size.depth // 3, int(rng.integers(2**32)), wide=True) for _ in range(size.wide_beams)]


def _crossover(
    own: list[SwitchingSequence], donors: list[SwitchingSequence], rng: np.random.Generator
) -> SwitchingSequence:
    """Give a sequence another past, joined at like switches. A piece of its own past repeats or drops some swings."""
    latest = own[min(int(rng.geometric(0.4)), len(own)) - 1]
    donor = latest if rng.random() < 0.4 else donors[rng.integers(len(donors))]
    channel = rng.integers(len(latest.dwells))
    (lags, levels), (other_lags, other_levels) = (
        (np.cumsum(x.dwells[channel][:, 0]), x.dwells[channel][:, 1]) for x in (latest, donor)
    )
    cut = rng.integers(len(lags))
    like = (np.abs(other_levels - levels[cut]) < 0.5) & (np.abs(other_lags - lags[cut]) > 1e-9 * latest.span)
    like &= other_lags < 0.7 * donor.span
    return latest.after(lags[cut], donor, rng.choice(other_lags[like]) if like.any() else 0.0)
