"""The trials that an evolutionary search has made, and the ways in which it makes new ones from them."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import RESOLUTION
from robustdc.evaluation.scenarios import Scenario
from robustdc.model.structure import Kind
from robustdc.worst_case import excitations
from robustdc.worst_case.pulses import Train
from robustdc.worst_case.trials import Trial, Trials

T = TypeVar("T")
#: The cycles in the loop's memory of the slowest train, and the most of a first trial.
_FEWEST_CYCLES, _ENOUGH_CYCLES = 4, 96
#: In one trial; and how many times fewer if they run in Python.
_MOST_SAMPLES, _FEWER = 20_000, 20
#: The ratio of the lengths that first trials have; that by which a trial is drawn out, and how often.
_SHORTER, _LONGER, _EXTENSIONS = 8, 4, 5
_PARENTS = 6


class Population:
    """A fast train is first run for a part of the loop's memory only. Only trials of one length compare."""

    def __init__(self, compiled: CompiledProblem, trials: Trials, rng: np.random.Generator) -> None:
        self.trials, self._rng, self._settings = trials, rng, trials.settings
        point, structure, uncertainty = trials.nominal, compiled.structure, compiled.uncertainty
        #: Whether the profiles are given, so that only the parameters are free.
        self.given, self._finite = structure.kind is Kind.PROFILE, bool(structure.duration)
        #: For how long a train is kept up at first.
        self.memory = structure.duration or excitations.memory(point)
        self._longest = _MOST_SAMPLES / (1 if point.loop.exact else _FEWER) * min(point.loop.periods, default=np.inf)
        quickest = (
            self.memory
            if self.given
            else max(excitations.quickest(point) / 2, 2 * min(x.hold or 0 for x in point.items))
        )
        shortest = max(quickest, self.memory / self._settings.train_cycles)
        #: The shortest and the longest period of a random train.
        self.periods = shortest, max(shortest, min(self.memory, self._longest) / _FEWEST_CYCLES)
        self.realisations, self.intervals = len(uncertainty.weights), uncertainty.dimension
        #: The number of intervals and of disturbances that are free.
        self.freedom = self.intervals + len(point.items) * (not self.given)
        self._patience = self._settings.patience * (1 + min(self.freedom, 8))
        self._tried: list[Trial] = []
        self._kept_up: dict[tuple[Trial, float], Trial] = {}

    @property
    def values(self) -> Array:
        """How far each trial took each aim."""
        return np.array([trial.values for trial in self._tried])

    @property
    def held(self) -> list[bool]:
        """Which trials have no disturbance that cycles."""
        return [not trial.train or math.isinf(trial.train.swing) for trial in self._tried]

    def add_random(self, leaders: Sequence[Scenario], period: float) -> Trial:
        """Run a random train of about this period, in a leading scenario or in any other."""
        rng, scenario = self._rng, self._one_of(leaders)
        if self.given or rng.random() < 0.7:
            position = rng.uniform(-0.1, 1.1, self.intervals).clip(0, 1)
            scenario = Scenario(int(rng.integers(self.realisations)), tuple(position.tolist()))
        return self._add(scenario, None if self.given else Train.random(self.trials.point(scenario), period, rng))

    def add_offspring(self, favourites: Sequence[Trial], periods: Sequence[float]) -> None:
        """Run pairs of the best trains together, each in some disturbances, or in turn for about each period."""
        rng, donors = self._rng, self._donors()
        for period in itertools.takewhile(lambda _: not self.trials.spent, rng.permutation(periods).tolist()):
            firsts = favourites if favourites and rng.random() < 0.6 else donors
            first, second = self._one_of(firsts), self._one_of(donors)
            if not (first.train and second.train) or first is second:
                continue
            if len(first.train.cycles) > 1 and rng.random() < 0.6:
                self._add(first.scenario, first.train.crossed(second.train, rng))
            else:
                one, other = (x.plain() if rng.random() < 0.4 else x for x in (first.train, second.train))
                self._add(first.scenario, one.in_turn_with(other, period, rng))

    def starts(self, aim: int) -> list[Trial]:
        """Return the best trial of each length, and the best that go on rising, one for each realisation and octave.

        They are ranked by what they reach when they are kept up.
        """
        best: dict[float, dict[tuple[int, float] | None, Trial]] = defaultdict(dict)
        for trial in sorted(self._tried, key=lambda trial: -trial.values[aim]):
            kinds = best[trial.length]
            kinds.setdefault(None, trial)
            if (
                trial.train
                and self.rises(trial, aim)
                and len(kinds) <= min(1 + self.realisations, 2 * self._settings.climbs)
            ):
                kinds.setdefault((trial.scenario.realisation, round(math.log2(trial.train.swing))), trial)
        starts = dict.fromkeys(trial for kinds in best.values() for trial in kinds.values())
        return sorted(starts, key=lambda trial: -self.kept_up(trial, aim).values[aim])

    def rises(self, trial: Trial, aim: int) -> bool:
        """Say whether an aim goes on rising clearly after a train's first two cycles."""
        gain, cycles = trial.values[aim] - trial.early[aim], trial.train and math.isfinite(trial.train.swing)
        return bool(cycles and gain > (self._settings.far_from_linear - 1) * abs(trial.early[aim]))

    def climbed(self, aim: int, starts: Sequence[Trial], stays: Callable[[Trial], bool] = bool) -> Trial:
        """Try random changes, of any size, to the best few trials. Unlike a compass search, that climbs a staircase.

        A change counts only if the trial `stays` of its kind. Otherwise every climb would leap to the easiest top.
        """
        rng, ranked, quiet = self._rng, sorted(starts, key=lambda trial: -trial.values[aim]), 0
        if (whole := self.kept_up(ranked[0], aim)).train and whole.length < 2 * _ENOUGH_CYCLES * whole.train.swing:
            ranked = [whole] if len(starts) == 1 else ranked
        affordable, donors = self.trials.segments + self._settings.evolved_segments / 6, self._donors()
        patience = self._patience * min(len(starts), 2)
        for _ in range(6 * patience):
            if quiet == patience or self.trials.segments > affordable or self.trials.spent:
                break
            parent = ranked[int(len(ranked[:_PARENTS]) * rng.random() ** 3)]
            child = self._add(*self._varied(parent, self._one_of(donors)), parent.length)
            best, quiet = ranked[0].values[aim], quiet + 1
            if stays(child):
                quiet *= bool(child.values[aim] <= best + RESOLUTION / 2 * abs(best))
                ranked = sorted([child, *ranked[:_PARENTS]], key=lambda trial: -trial.values[aim])
        return ranked[0]

    def restarted(self, aim: int, top: Trial) -> Trial:
        """Return the top of a climb from fresh starts beside an earlier one."""
        trains = [top.train and top.train.beside(self.trials.nominal, self._rng) for _ in range(2 * self._patience)]
        return self.climbed(aim, [self._add(top.scenario, train, top.length) for train in trains])

    def kept_up(self, trial: Trial, aim: int) -> Trial:
        """Return the trial kept up for the loop's memory, and a cycle for longer while the aim still rises."""
        if trial.train is None:
            return trial
        most, last = min(self._settings.train_cycles * trial.train.swing, self._longest), trial
        endless = not self._finite and math.isfinite(trial.train.swing)  # held levels are followed elsewhere
        for length in self.memory * _LONGER ** np.arange(1 + _EXTENSIONS * endless):
            if (length := min(length, most)) > last.length:
                if (trial, length) not in self._kept_up:
                    self._kept_up[trial, length] = self.trials.run(trial.scenario, trial.train, length)
                last = self._kept_up[trial, length]
            if last.values[aim] - last.halfway[aim] <= (self._settings.beaten - 1) * abs(last.halfway[aim]):
                break
        return last

    def _one_of(self, choices: Sequence[T]) -> T:
        return choices[int(self._rng.integers(len(choices)))]

    def _donors(self) -> list[Trial]:
        """Return the trials that take some aim furthest."""
        return [self._tried[index] for index in np.unique(self.values.argmax(axis=0))]

    def _varied(self, parent: Trial, donor: Trial) -> tuple[Scenario, Train | None]:
        """Return the parent with its parameters or its train changed, or with a part of the donor's."""
        rng, scenario, train, count = self._rng, parent.scenario, parent.train, self.intervals
        size, borrows = 10 ** rng.uniform(-2.2, -0.4), rng.random() < 0.15
        if train and rng.random() >= count / (self.freedom + 1):
            point, quickest = self.trials.point(scenario), min(parent.length / _ENOUGH_CYCLES, train.swing) / 2
            train = train.crossed(donor.train, rng) if borrows and donor.train else train.changed(point, size, rng)
            return scenario, train.within(quickest, self.memory)
        moved = (rng.random(count) < 1 / (1 + count)) | (np.arange(count) == rng.integers(count))
        steps = size * rng.normal(size=count) if rng.random() < 0.8 else rng.choice([-1.0, 1.0], count)
        position = np.where(moved, donor.scenario.position if borrows else scenario.position + steps, scenario.position)
        other = Scenario(scenario.realisation, tuple(position.clip(0, 1).tolist()))
        if train and rng.random() < 0.7:
            train = train.retuned(self.trials.point(scenario), self.trials.point(other))
        return other, train

    def _add(self, scenario: Scenario, train: Train | None, length: float = 0.0) -> Trial:
        """Make a trial. Without a `length`, it gets the longest of a few that holds no more than enough cycles."""
        train = train and train.within(self.periods[0], self.memory)
        if not length:
            length = min(self.memory, self._longest)
            while train and length > _ENOUGH_CYCLES * train.swing:
                length /= _SHORTER
        self._tried.append(trial := self.trials.run(scenario, train, length))
        return trial
