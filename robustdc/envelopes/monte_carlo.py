"""The Monte Carlo envelope. Every design gets the same draws, so that its statistics can be differenced."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from robustdc._values import Array, whole
from robustdc.envelopes.base import Answers, Envelope, Evaluation, Request
from robustdc.errors import OperatingError
from robustdc.evaluation import monte_carlo as draws
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.monte_carlo import Sample
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.model.uncertain import draw_count

#: A quantile needs this many runs beyond it to be trusted.
TAIL_RUNS = 10
_DECIDING_RUNS = 6
#: The share beyond a quantile may be off by this many times the tolerance on its level.
_SHARE_ERROR = 20
_COST_RUNS, _MOMENT_RUNS = 16, 64


@dataclass(frozen=True, eq=False)
class Anchor:
    """The statistics at one design, and the few runs whose changes stand for theirs at the designs next to it."""

    reach: Array
    parts: dict[str, float]
    runs: Array
    #: For each statistic: positions among `runs`, and the share of time at which each is read.
    readings: list[tuple[Array, Array]]
    sample: Sample


@dataclass(frozen=True)
class MonteCarloEnvelope(Envelope[Anchor]):
    """The first `samples` points of a scrambled Sobol sequence. The other settings are those of `PSEStochastic`."""

    samples: int = 128
    most: int = 4096
    tolerance: float = 0.01
    risk: float = 0.0
    seed: int = 0
    #: Whether `samples` has been found to be enough.
    settled: bool = field(default=False, compare=False)
    difference = 5e-3

    def evaluate(self, compiled: CompiledProblem, requests: Sequence[Request[Anchor]]) -> Answers[Anchor]:
        return self._statistics(compiled, requests, [None] * len(requests))

    def complete(self, compiled: CompiledProblem, requests: Sequence[Request[Anchor]]) -> Answers[Anchor]:
        known: Answers[Anchor] = [request.near for request in requests if request.near]
        return known if len(known) == len(requests) else self.evaluate(compiled, requests)

    def perturb(self, compiled: CompiledProblem, requests: Sequence[Request[Anchor]]) -> Answers[Anchor]:
        """Repeat only the anchor's runs."""
        return self._statistics(compiled, requests, [x.near.choices if x.near else None for x in requests])

    def seeded(self, seed: int) -> MonteCarloEnvelope:
        return dataclasses.replace(self, seed=seed)

    def refined(
        self, compiled: CompiledProblem, design: Mapping[str, float], scenarios: Sequence[Scenario]
    ) -> tuple[MonteCarloEnvelope, list[str]]:
        """Double the sample until the statistics settle and rest on enough runs."""
        if self.settled:
            return self, []
        size, doubt = self.samples, ""
        for scenario, steady in zip(
            scenarios, compiled.map(_steady, [(design, s, None) for s in scenarios]), strict=True
        ):
            if not isinstance(steady, OperatingError):
                own, lacking = self._size_for(compiled, design, scenario, steady.state)
                size, doubt = max(size, own), doubt or lacking
        note = (
            f"The search used {size} common random draws, for {compiled.problem.chance}. The cost is the expected one."
        )
        return dataclasses.replace(self, samples=size, settled=True), [note + doubt]

    def _statistics(
        self, compiled: CompiledProblem, requests: Sequence[Request[Anchor]], anchors: Sequence[Anchor | None]
    ) -> Answers[Anchor]:
        values = self._draws(compiled)
        points = compiled.map(_steady, [(x.design, x.scenario, x.state) for x in requests])
        spare = 0 if compiled.problem.chance.sigmas else int(draws.tails(compiled).min() * self.samples)
        orders = [
            (request.design, request.scenario, values[anchor.runs] if anchor else values, steady.state, spare)
            for request, anchor, steady in zip(requests, anchors, points, strict=True)
            if not isinstance(steady, OperatingError)
        ]
        samples = iter(draws.run_draws(compiled, orders))
        results: Answers[Anchor] = []
        for anchor, steady in zip(anchors, points, strict=True):
            if isinstance(steady, OperatingError):
                results.append(steady)
            elif isinstance(sample := next(samples), OperatingError):
                results.append(sample)
            elif len(sample.failures) > spare or len(sample.failures) == len(sample.values):
                results.append(OperatingError(sample.failures[0]))
            else:
                own = anchor or self._anchor(compiled, sample)
                reach, parts = self._moved(compiled, own, sample) if anchor else (own.reach, own.parts)
                ranges = draws.as_ranges(compiled, steady.ranges.parameters, steady.ranges.nominal, reach, parts)
                results.append(Evaluation(ranges, steady.state, own))
        return results

    def _size_for(
        self, compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, near: Array
    ) -> tuple[int, str]:
        values, places = dataclasses.replace(self, samples=self.most)._draws(compiled), draws.places(compiled)
        held, size, before = list[Sample](), 0, None
        while size < self.most:
            new = values[size : min(max(2 * size, self.samples), self.most)]
            sample = draws.run_draws(compiled, [(design, scenario, new, near, len(new))])[0]
            if isinstance(sample, OperatingError):
                raise sample
            held, size = [*held, sample], size + len(new)
            populations = Sample.joined(held).populations(compiled)
            reach = draws.statistics(compiled, populations)
            if not np.isfinite(reach).all():  # the search must move away from the failures before more draws can help
                return size, ""
            spreads = np.array([np.ptp(x.levels[np.isfinite(x.levels)]) for x in populations])
            beyond = [(populations[i].levels[:, 0] >= reach[i] - 1e-9 * spreads[i]).sum() for i in places]
            supported = bool(compiled.problem.chance.sigmas) or min(beyond, default=TAIL_RUNS) >= TAIL_RUNS
            now = np.append(reach[places], sum(Sample.joined(held).cost(self.risk).values()))
            yardsticks = np.append(spreads[places], abs(now[-1]))
            if supported and before is not None:
                settled = np.abs(now - before) <= self.tolerance * yardsticks
                # Where rare draws make a quantile jump, its level never settles. The share beyond it does.
                passed = [populations[i].beyond(x).mean() for i, x in zip(places, before, strict=False)]
                errors = np.abs(passed / draws.tails(compiled)[places] - 1)
                settled[:-1] |= (errors <= _SHARE_ERROR * self.tolerance) & (not compiled.problem.chance.sigmas)
                if settled.all():
                    return size, ""
            before = now
        if supported:
            return size, " The statistics had not settled at that cap."
        return size, (
            f" That sample cap cannot support the coverage: a quantile needs {TAIL_RUNS} runs beyond it, and one has "
            f"{min(beyond)}. Raise max_samples; until then the design leans on its verification and repair."
        )

    def _draws(self, compiled: CompiledProblem) -> Array:
        from scipy.stats import qmc

        size = whole(
            len(compiled.structure.distributions), "The number of random values in one run", most=qmc.Sobol.MAXDIM
        )
        draws.check_count(compiled, self.most, "max_samples")
        draws.check_count(
            compiled, draw_count(compiled.problem.chance), "the draws of Chance"
        )  # now, and not after the search
        sequence = qmc.Sobol(size, rng=np.random.default_rng(self.seed))
        return draws.values_of(compiled, sequence.random_base2((self.samples - 1).bit_length())[: self.samples])

    def _anchor(self, compiled: CompiledProblem, sample: Sample) -> Anchor:
        populations, places = sample.populations(compiled), draws.places(compiled)
        reach, sigmas = draws.statistics(compiled, populations), compiled.problem.chance.sigmas
        first = np.flatnonzero(np.isfinite(sample.levels[:, 0, 0]))[: _MOMENT_RUNS if sigmas else _COST_RUNS]
        readings = [
            population.around(reach[index], _DECIDING_RUNS)
            if index in places and not sigmas
            else (first, np.full(len(first), tail))
            for index, (population, tail) in enumerate(zip(populations, draws.tails(compiled), strict=True))
        ]
        runs = np.unique(np.concatenate([first, *(chosen for chosen, _ in readings)]))
        readings = [(np.searchsorted(runs, chosen), shares) for chosen, shares in readings]
        return Anchor(reach, sample.cost(self.risk), runs, readings, sample.picked(runs))

    def _moved(self, compiled: CompiledProblem, anchor: Anchor, sample: Sample) -> tuple[Array, dict[str, float]]:
        """Return the anchor's statistics, each moved by the mean change in the runs that decide it."""
        sigmas, changes = compiled.problem.chance.sigmas, []
        for old, new, reading in zip(
            *(x.populations(compiled) for x in (anchor.sample, sample)), anchor.readings, strict=True
        ):
            with np.errstate(invalid="ignore"):  # a run that now fails makes the design count as one that does not work
                moved = new.read(*reading) - old.read(*reading)
                changes.append(new.moments(sigmas) - old.moments(sigmas) if sigmas else moved.mean())
        first = np.arange(min(_MOMENT_RUNS if sigmas else _COST_RUNS, len(anchor.runs)))
        before, after = (x.picked(first).cost(self.risk) for x in (anchor.sample, sample))
        parts = {name: value + after.get(name, 0) - before.get(name, 0) for name, value in anchor.parts.items()}
        return anchor.reach + changes, parts


def _steady(
    compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, near: Array | None
) -> Evaluation[Anchor]:
    point = compiled.operating_point(design, scenario, near)
    return Evaluation(Ranges.about(point, np.zeros((2, len(compiled.spec.rows)))), point.state)
