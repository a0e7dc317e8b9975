"""The worst found so far in each scenario of one falsification, and the scenarios that lead."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError, OperatingError, UnstableError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.model.structure import Kind
from robustdc.simulation.extremes import Side, all_sides
from robustdc.simulation.waveform import Waveform
from robustdc.verification.evidence import Record
from robustdc.verification.finite_runs import search_run
from robustdc.verification.given_profiles import rerun_profiles
from robustdc.verification.scenario_search import Work, search_locally, show_instability
from robustdc.worst_case.candidate import Failure
from robustdc.worst_case.parameters import compass_search
from robustdc.worst_case.settings import settings_for


class SettledError(Exception):
    """Ends a search whose verdict is settled."""


class Records(dict[Scenario, Record]):
    """A record for each scenario that has been searched. A target is an index into `Specification.scores`."""

    def __init__(self, compiled: CompiledProblem, design: Mapping[str, float], seed: int) -> None:
        self.compiled, self.design, self.seed, self.settings = compiled, design, seed, settings_for(compiled.loop)
        structure, every = compiled.structure, frozenset(all_sides(len(compiled.spec.rows)))
        #: The sides to search for each target. In a finite run, one search serves all.
        self.reads = [every if structure.finite_horizon else sides for sides in compiled.spec.reads]
        #: The scenarios that all get a first look, and that look.
        self.sample = compiled.uncertainty.sample(self.settings.simulated, seed)
        self.first_look = Work(every, steps=True)
        #: Whether the screen on the linearisation already ranks the scenarios rightly.
        self.exact_screen = compiled.loop.linear and not (compiled.loop.cycle or structure.duration)
        #: The levels at which some steady value peaks, in any scenario of each realisation.
        self.peaks: dict[int, list[Array]] = {}
        #: The scenarios in which a true dead time may do much more than its approximation.
        self.edges: list[Scenario] = []
        #: Where each side has been searched in full, whether or not it came out worst there.
        self.searched: dict[Scenario, frozenset[Side]] = {}
        self.failures: list[tuple[Scenario, Failure]] = []
        self.tried: Counter[str] = Counter()
        self._scores: dict[Record, Array] = {}
        self._settled = np.inf

    def search(self, work: Mapping[Scenario, Work]) -> None:
        """Do the work in each of these scenarios."""
        compiled, design, structure = self.compiled, self.design, self.compiled.structure
        if structure.kind is Kind.PROFILE:
            results = compiled.map(rerun_profiles, [(design, scenario) for scenario in work])
        elif structure.finite_horizon:
            results = compiled.map(search_run, [(design, s, self.get(s), x, self.seed) for s, x in work.items()])
        else:
            jobs = [(design, s, self.get(s), x, self.peaks.get(s.realisation, []), self.seed) for s, x in work.items()]
            results = compiled.map(search_locally, jobs)
        for (scenario, done), result in zip(work.items(), results, strict=True):
            if isinstance(result, OperatingError):
                shown = (
                    isinstance(result, UnstableError) and structure.moves and not (structure.duration or self.failures)
                )
                self.failures.append(
                    (scenario, show_instability(compiled, design, scenario) if shown else Failure.of(result))
                )
                continue
            record, tried = result
            if not np.isfinite(compiled.spec.assess(record.ranges).cost) and not record.failure:
                raise ModelError(f"The cost is not finite (NaN or infinity){compiled.uncertainty.describe(scenario)}.")
            self.tried += tried
            self.searched[scenario] = self.searched.get(scenario, frozenset()) | done.maximise
            self.keep(scenario, record)
        self._check(work)

    def stop_beyond(self, factor: float) -> None:
        """From now on, raise `SettledError` once a side uses this many times its margin."""
        self._settled = factor
        self._check(self)

    def _check(self, scenarios: Iterable[Scenario]) -> None:
        for record in (self[s] for s in scenarios if np.isfinite(self._settled) and not self.failures):
            margins = self.compiled.spec.margins(record.ranges.nominal)
            beyond = (record.ranges.deviation > self._settled * margins) & (margins > 0)
            for side, candidate in record.candidates.items():  # a witness should replay
                beyond[side] &= not candidate.stand_in
            if beyond.any():
                raise SettledError

    def keep(self, scenario: Scenario, record: Record) -> None:
        """Replace a scenario's record."""
        self[scenario] = record
        self.tried["parameter values simulated"] = len(self)
        if record.failure:
            self.failures.append((scenario, record.failure))

    def score(self, scenario: Scenario, target: int) -> float:
        """Return one score so far; infinity without a record."""
        record = self.get(scenario)
        if record is not None and record not in self._scores:
            self._scores[record] = self.compiled.spec.scores(record.ranges)
        return np.inf if record is None else float(self._scores[record][target])

    def leader(self, target: int, realisation: int | None) -> Scenario:
        """Return the scenario that is worst for one score, in one realisation or in any."""
        scenarios = [s for s in self if realisation in (None, s.realisation)]
        return max(scenarios, key=lambda scenario: self.score(scenario, target))

    def targets(self) -> list[tuple[int, int]]:
        """Return the cost's and each limit's target, with each realisation."""
        counts = 1 + len(self.compiled.spec.limits), len(self.compiled.uncertainty.weights)
        return list(itertools.product(range(counts[0]), range(counts[1])))

    def histories(self, scenario: Scenario, sides: Iterable[Side]) -> list[Waveform]:
        """Return the worst histories of one scenario, but for cycles kept up for long, which each finds for itself."""
        known = self[scenario].candidates
        peaks = [known[side].waveform for side in sides if side in known and not known[side].cycle]
        return [*peaks, *self[scenario].runs.values()]

    def worst_scenarios(self) -> dict[Scenario, frozenset[Side]]:
        """Return the scenarios that are worst for some score, with the sides that those scores read."""
        worst: dict[Scenario, frozenset[Side]] = {}
        sides = ((target, None) for target in range(1 + len(self.compiled.spec.limits), len(self.reads)))
        for target, realisation in [*self.targets(), *sides]:
            scenario = None if self.failures else self._by_replay(target, realisation)
            if scenario is None or self.failures:
                return {}
            worst[scenario] = worst.get(scenario, frozenset()) | self.reads[target]
        return worst

    def _by_replay(self, target: int, realisation: int | None) -> Scenario:
        """Search the intervals around the worst scenario so far, replaying the histories that were worst there."""
        start = self.leader(target, realisation)
        if self.exact_screen:
            return start

        def score(scenario: Scenario) -> float:
            if scenario not in self and not self.failures:
                self.search({scenario: Work(self.reads[target], self.histories(start, self.reads[target]))})
            return self.score(scenario, target)

        spread = np.ptp(np.nan_to_num([self.score(scenario, target) for scenario in self], posinf=0))
        found = compass_search(score, start, self.settings.simulated)
        # The sample holds only a few of many corners, and another hill may rise towards one of the rest.
        corners = [s for s in self.sample if s.realisation == start.realisation and set(s.position) <= {0.0, 1.0}]
        if len(corners) < 2 ** len(start.position) and realisation is not None and self.reads[target]:
            opposite = Scenario(start.realisation, tuple(float(x < 0.5) for x in found.position))
            others = [compass_search(score, x, self.settings.simulated, tries=3) for x in (opposite, *corners[:4])]
            found = max([found, *others], key=score)
        # Moving for a gain within integration error would only maximise the same case again.
        return found if score(found) > score(start) + 1e-5 * spread else start
