"""An evolutionary search over the uncertain parameters and a train of pulses together, which needs no gradient.

It is for what gives an ascent no slope or no start: a counter, a total behind a threshold, a band of a parameter, or
disturbances that each have to do a thing of their own. A limit shows nothing of these until the search is nearly there.
So it has stepping stones: the thresholds that a random sample seldom reaches, and the states that move further than the
linearisation says. What takes one aim furthest lends its parts to the others.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import RESOLUTION
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.population import Population
from robustdc.worst_case.trials import BreakdownError, Trial, Trials

ORIGIN = "train of pulses"
_APART = 0.03  # of an interval: a scenario that is nearer to a leader is that one again


@dataclass(frozen=True, eq=False)
class Lead:
    """A scenario and a history that deserve a closer search, for one of `Specification.scores` or else for all."""

    scenario: Scenario
    waveform: Waveform | None
    target: int | None


def evolve(
    compiled: CompiledProblem, design: Mapping[str, float], known: Array, leaders: Sequence[Scenario], seed: int
) -> tuple[list[Lead], int]:
    """Return leads, and the number of runs. `known` are the scores found so far, in the scenarios `leaders`."""
    try:
        trials = Trials(compiled, design)
        search = _Evolution(Population(compiled, trials, np.random.default_rng(seed)), leaders)
        return search.leads(known[trials.targets] - trials.origin), trials.runs
    except BreakdownError as error:
        return [Lead(error.scenario, error.waveform, None)], 1


class _Evolution:
    def __init__(self, population: Population, leaders: Sequence[Scenario]) -> None:
        self._population, self._leaders, self._trials = population, leaders, population.trials
        self._settings, point = population.trials.settings, population.trials.nominal
        self._eventful = bool(point.loop.kinks.arguments) or point.linear.damping < self._settings.ringing

    def leads(self, known: Array) -> list[Lead]:
        """Sample, climb to the stepping stones, breed from the best, and last climb towards each target."""
        population, trials, settings = self._population, self._trials, self._settings
        count = settings.pulse_trains * min(population.freedom + population.realisations - 1, 4)
        periods = np.geomspace(*population.periods, count if self._eventful else count // 3).tolist()
        sample = np.array([population.add_random(self._leaders, period).values for period in periods])
        leads, stones = list[Lead](), list[Trial]()
        for aim in self._stepping_stones(sample):
            best = population.kept_up(top := population.climbed(aim, population.starts(aim)[0]), aim)
            stones += [best if best.length > population.memory else top] * bool(best.values[aim] > settings.promising)
            gained = best.values[aim] > max(settings.promising, settings.beaten * sample[:, aim].max())
            if aim in trials.thresholds and gained and self._is_new(best.scenario):
                leads.append(Lead(best.scenario, trials.history(best), None))
        if not population.given and (stones or (self._eventful and population.freedom > 1)):
            population.add_offspring(stones, settings.offspring * periods)
        for aim, target in enumerate(trials.targets):
            tops = [self._top(aim, start, known[aim]) for start in self._open_starts(aim, known[aim], stones)]
            for best in sorted(tops, key=lambda top: -top.values[aim])[:1]:
                # An ascent adds to a train, so one that does nearly as much elsewhere may be the worse case.
                slack = (1 - settings.contender) * self._is_new(best.scenario) - RESOLUTION
                if best.values[aim] > known[aim] - slack * abs(known[aim]) + 1e-9 * abs(trials.origin[aim]):
                    leads.append(Lead(best.scenario, trials.history(best), target))
        return leads

    def _stepping_stones(self, sample: Array) -> list[int]:
        """Return the thresholds that the sample seldom reaches, and the states that it moves surprisingly far."""
        trials, settings, highest, usual = self._trials, self._settings, sample.max(axis=0), np.median(sample, axis=0)
        rare = [x for x in trials.thresholds if usual[x] < settings.contender and highest[x] > settings.stirred]
        bar = settings.surprising * (2 - self._eventful) * len(trials.nominal.items)
        surprising = [x for x in trials.states if highest[x] > bar and self._population.freedom > 1]
        rare.sort(key=lambda aim: abs(math.log(highest[aim])))
        surprising.sort(key=lambda aim: -highest[aim])
        return [*_unlike(rare, sample)[: settings.peaks], *_unlike(surprising, sample)[: settings.peaks // 2]]

    def _open_starts(self, aim: int, known: float, stones: Sequence[Trial]) -> list[Trial]:
        """Return the best trials for a target that no ascent would serve as well, and the stones that lead there."""
        population, settings, chosen = self._population, self._settings, list[Trial]()
        for start in dict.fromkeys([*population.starts(aim), *stones]):
            reached = population.kept_up(start, aim).values[aim]
            alike = sum(other.scenario.realisation == start.scenario.realisation for other in chosen)
            room = alike < 1 + (population.realisations == 1) and len(chosen) < settings.climbs
            beats = reached > known + RESOLUTION * abs(known)
            wanted = start in stones or (room and (beats or self._builds_up(start, aim)))
            if wanted and reached > settings.followed * known:
                chosen.append(start)
            if chosen and 0 < settings.far_broken * self._trials.margins[aim] < max(reached, known):
                break
        return chosen

    def _top(self, aim: int, start: Trial, known: float) -> Trial:
        """Climb from a start, and return the top, kept up.

        Where it comes near both the known worst case and the limit, a loop with a switch gets fresh starts beside it.
        """
        population, settings, margin = self._population, self._settings, self._trials.margins[aim]
        top, quiet = population.climbed(aim, start), 0
        decisive = max(settings.contender * known, settings.tight * margin)
        while self._trials.nominal.loop.nonsmooth and quiet < settings.quiet_rounds and population.rises(top, aim):
            if not (known < margin and decisive < population.kept_up(top, aim).values[aim] < margin):
                break
            other = population.restarted(aim, top)
            top, quiet = (other, 0) if other.values[aim] > (1 + RESOLUTION) * top.values[aim] else (top, quiet + 1)
        return max((population.kept_up(x, aim) for x in (top, start)), key=lambda trial: trial.values[aim])

    def _builds_up(self, trial: Trial, aim: int) -> bool:
        """Say whether an aim goes on rising. In a smooth loop it must also far pass the mean level's."""
        if not (trial.train and self._population.rises(trial, aim)):
            return False
        if self._trials.nominal.loop.nonsmooth:
            return True
        held = self._trials.run(trial.scenario, trial.train.averaged(), trial.length).values[aim]
        return bool(trial.values[aim] > self._settings.far_from_linear * max(held, 0))

    def _is_new(self, scenario: Scenario) -> bool:
        near = (x for x in self._leaders if x.realisation == scenario.realisation)
        return all(np.abs(np.subtract(x.position, scenario.position)).max(initial=0) > _APART for x in near)


def _unlike(aims: Sequence[int], sample: Array) -> list[int]:
    """Return the aims that do not rank the sample just as an earlier one does, as the corners of a table would."""
    orders = {sample[:, x].round(9).argsort(kind="stable")[-len(sample) // 4 :].tobytes(): x for x in aims[::-1]}
    return [aim for aim in aims if aim in orders.values()]
