"""An evolutionary search over the uncertain parameters and a train of pulses together, which needs no gradient.

It is for what gives an ascent no slope or no start: a counter, a total behind a threshold, a band of a parameter, or
disturbances that each have to do a thing of their own. A limit shows nothing of these until the search is nearly there.
So it has stepping stones: the thresholds that a random sample seldom reaches, and the states that move further than the
linearisation says. What takes one aim furthest lends its parts to the others.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import RESOLUTION
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.population import Population
from robustdc.worst_case.settings import SearchSettings
from robustdc.worst_case.trials import BreakdownError, Trial, Trials

ORIGIN = "train of pulses"
_GENERATIONS = 2
_SLOWER = 8  # a climb may slow a cycle by this factor
_APART = 0.03  # of an interval: a scenario that is nearer to a leader is that one again


@dataclass(frozen=True, eq=False)
class Lead:
    """A scenario and a history that deserve a closer search, for one of `Specification.scores` or else for all."""

    scenario: Scenario
    waveform: Waveform | None
    target: int | None


class Outcome(NamedTuple):
    """The leads, and the number of runs. A search that is not `complete` ended at the breakdown that is its lead."""

    leads: list[Lead]
    runs: int
    complete: bool


def evolve(
    compiled: CompiledProblem, design: Mapping[str, float], known: Array, leaders: Sequence[Scenario], seed: int
) -> Outcome:
    """Search for what beats the `known` scores, which were found in the scenarios `leaders`."""
    try:
        trials = Trials(compiled, design)
        search = _Evolution(Population(compiled, trials, np.random.default_rng(seed)), leaders)
        return Outcome(search.leads(known[trials.targets] - trials.origin), trials.runs, True)
    except BreakdownError as error:
        return Outcome([Lead(error.scenario, error.waveform, None)], 1, False)


class _Evolution:
    def __init__(self, population: Population, leaders: Sequence[Scenario]) -> None:
        self._population, self._leaders, self._trials = population, leaders, population.trials
        self._settings, point = population.trials.settings, population.trials.nominal
        self._eventful = bool(point.loop.kinks.arguments) or point.linear.damping < self._settings.ringing

    def leads(self, known: Array) -> list[Lead]:
        """Sample; climb to the stepping stones and breed from the best, twice; and last climb towards each target."""
        population, trials, settings = self._population, self._trials, self._settings
        count = settings.pulse_trains * min(population.freedom + population.realisations, 4)
        periods = np.geomspace(*population.periods, count if self._eventful else count // 4).tolist()
        sample = np.array([population.add_random(self._leaders, period).values for period in periods])
        leads, stones, aims = list[Lead](), dict[Trial, int](), self._rare_thresholds(sample)
        climbed: set[int] = set()
        trials.allow(1 / 2)
        for generation in range(_GENERATIONS):
            aims = [aim for aim in (*aims, *self._surprising_states()) if aim not in climbed]
            climbed.update(aims)
            for aim in aims:
                best = population.kept_up(top := self._towards_stone(aim), aim)
                if best.values[aim] > settings.promising:
                    stones[best if best.length > population.memory else top] = aim
                gained = best.values[aim] > max(settings.promising, settings.beaten * sample[:, aim].max())
                if aim in trials.thresholds and gained and self._is_new(best.scenario):
                    leads.append(Lead(best.scenario, trials.history(best), None))
            several = self._eventful and population.freedom > 1 and not generation
            if not population.given and ((aims and stones) or several):
                population.add_offspring(list(stones), settings.offspring * periods)
        for aim, target in enumerate(trials.targets):
            trials.allow(1 / 2 / len(trials.targets))
            if found := self._towards_target(aim, known[aim], stones):
                # An ascent adds to a train, so one that does nearly as much elsewhere may be the worse case.
                slack = (1 - settings.contender) * self._is_new(found.scenario) - RESOLUTION
                if found.values[aim] > known[aim] - slack * abs(known[aim]) + 1e-9 * abs(trials.origin[aim]):
                    leads.append(Lead(found.scenario, trials.history(found), target))
        return leads

    def _rare_thresholds(self, sample: Array) -> list[int]:
        """Return the thresholds that a random sample stirs and seldom reaches, the nearest first."""
        settings, highest, usual = self._settings, sample.max(axis=0), np.median(sample, axis=0)
        rare = [x for x in self._trials.thresholds if usual[x] < settings.contender and highest[x] > settings.stirred]
        return _unlike(sorted(rare, key=lambda aim: abs(math.log(highest[aim]))), sample)[: settings.peaks]

    def _surprising_states(self) -> list[int]:
        """Return the states that have moved furthest beyond what the linearisation says, or held levels do."""
        if not (self._eventful or self._population.freedom > 1):
            return []
        values, settings = self._population.values, self._settings
        linear = (2 - self._eventful) * len(self._trials.nominal.items)
        held = values[self._population.held].max(axis=0, initial=0) if self._eventful else np.inf
        expected = np.minimum(linear, 2 * held + 1e-4)
        ratios = values.max(axis=0) / np.maximum(expected, 1e-100)
        surprising = sorted(
            (x for x in self._trials.states if ratios[x] > settings.surprising), key=lambda x: -ratios[x]
        )
        return _unlike(surprising, values)[: settings.peaks // 2]

    def _towards_stone(self, aim: int) -> Trial:
        """Return the top of a few climbs, since each resonance is a hill of its own."""
        population = self._population
        tops = [population.climbed(aim, [start]) for start in population.starts(aim)[: self._settings.starts]]
        return max(tops, key=lambda top: population.kept_up(top, aim).values[aim])

    def _open_starts(self, aim: int, known: float, stones: Iterable[Trial]) -> list[Trial]:
        """Return the best trials for a target that no ascent would serve as well, and the stones that lead there."""
        population, settings, chosen = self._population, self._settings, list[Trial]()
        for start in dict.fromkeys([*population.starts(aim), *stones]):
            reached = population.kept_up(start, aim).values[aim]
            alike = sum(other.scenario.realisation == start.scenario.realisation for other in chosen)
            room = alike < 1 + (population.realisations == 1) and len(chosen) < settings.climbs
            beats = reached > known + RESOLUTION * abs(known)
            within_reach = reached > (settings.followed if self._eventful else settings.promising) * known
            if within_reach and (start in stones or (room and (beats or self._builds_up(start, aim)))):
                chosen.append(start)
            if chosen and 0 < settings.far_broken * self._trials.margins[aim] < max(reached, known):
                break
        return chosen

    def _towards_target(self, aim: int, known: float, stones: Mapping[Trial, int]) -> Trial | None:
        """Climb from the open starts, and return the best, kept up.

        Where cycling comes near both the known worst case and the limit, a loop with a switch gets fresh starts there.
        """
        population, settings, margin = self._population, self._settings, self._trials.margins[aim]

        def reach(trial: Trial) -> float:
            return float(population.kept_up(trial, aim).values[aim])

        starts = self._open_starts(aim, known, stones)
        tops = [population.climbed(aim, [x], partial(_of_its_kind, x, stones.get(x))) for x in starts]
        decisive, quiet = max(settings.contender * known, settings.tight * margin), 0
        margin = margin or np.inf
        near = [x for x in tops if known < margin and self._trials.nominal.loop.nonsmooth and reach(x) > decisive]
        cycling = (x for x in near if x.values[aim] > settings.beaten * self._at_its_mean(x, aim))
        top = max(cycling, key=reach, default=None)
        for _ in range(2 * settings.quiet_restarts):
            if not top or quiet == settings.quiet_restarts or max(map(reach, tops)) > margin:
                break
            self._trials.allow(1 / 4)  # the verdict hangs on it
            tops.append(other := population.restarted(aim, top))
            top, quiet = (other, 0) if other.values[aim] > (1 + RESOLUTION) * top.values[aim] else (top, quiet + 1)
        return population.kept_up(max([*tops, *starts], key=reach), aim) if starts else None

    def _builds_up(self, trial: Trial, aim: int) -> bool:
        """Say whether an aim goes on rising. In a smooth loop, its mean level and first cycles must not explain it."""
        if not (rises := self._population.rises(trial, aim)) or self._trials.nominal.loop.nonsmooth:
            return rises
        explained = self._at_its_mean(trial, aim) + max(trial.early[aim], 0)
        return bool(trial.values[aim] > self._settings.far_from_linear * explained)

    def _at_its_mean(self, trial: Trial, aim: int) -> float:
        held = self._trials.run(trial.scenario, trial.train and trial.train.averaged(), trial.length)
        return float(max(held.values[aim], 0))

    def _is_new(self, scenario: Scenario) -> bool:
        near = (x for x in self._leaders if x.realisation == scenario.realisation)
        return all(np.abs(np.subtract(x.position, scenario.position)).max(initial=0) > _APART for x in near)


def _of_its_kind(start: Trial, stone: int | None, trial: Trial) -> bool:
    """Say whether a trial keeps to the stepping stone of its start, or else goes on cycling if that does."""
    if stone is not None:
        return bool(trial.values[stone] > SearchSettings.tight * start.values[stone])
    return not (start.train and trial.train) or trial.train.swing <= _SLOWER * start.train.swing


def _unlike(aims: Sequence[int], sample: Array) -> list[int]:
    """Return the aims that do not rank the sample just as an earlier one does, as the corners of a table would."""
    orders = {sample[:, x].round(9).argsort(kind="stable")[-len(sample) // 4 :].tobytes(): x for x in aims[::-1]}
    return [aim for aim in aims if aim in orders.values()]
