"""The true loop's worst run for a constraint on several end values or means, where dead times are approximated.

The critical profiles of weighted sums of those trace the edge of what a linear loop can reach. A least or a penalty
has no slope in most of them, so the weights are searched, and the best profile is blended with a neighbour.
"""

from __future__ import annotations

import itertools

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.specification import Ranges, Specification
from robustdc.simulation.extremes import HIGH, SIGNS
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.exact_steps import exact_profiles
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.whole_runs import RunScore, Statistics, statistics_of

_MOST_TERMS, _PATTERNS = 4, 8
_RATIOS, _SHARES = np.array([1 / 4, 1 / 2, 2, 4]), np.linspace(0, 1, 101)


def best_of_sums(
    point: OperatingPoint, spec: Specification, target: int, deviation: Array, duration: float
) -> list[Waveform]:
    """Return the best such profile and the best blend; none for a score that reads one term."""
    if len(terms := spec.run_reads[target][:_MOST_TERMS]) < 2:
        return []
    score = RunScore(point, spec, target, Ranges.about(point, deviation), dict.fromkeys(("mean", "end"), point.nominal))
    rows = np.unique([row for _, row in terms])
    exact = Incumbents(point, rows, np.zeros((2, len(rows))), exact=True, until=duration)
    places = [len(rows) * (name == "mean") + rows.searchsorted(row) for name, row in terms]
    units = np.eye(2 * len(rows))[places] / (point.travel_of_signals[[row for _, row in terms], None] + 1e-300)

    def runs(weights: Array) -> list[tuple[Array, Waveform, Statistics]]:
        profiles = exact_profiles(exact, duration, [(HIGH, i) for i in range(len(weights))], weights @ units)
        whole = ((side, profile.until(duration)) for side, profile in profiles)
        return [(weights[side[1]], x, statistics_of(point, x, closely=spec.averaged)) for side, x in whole]

    patterns = np.random.default_rng(0).permutation(list(itertools.product(SIGNS, repeat=len(terms))))
    if not (tried := runs(patterns[:_PATTERNS])):
        return []
    signs = max(tried, key=lambda run: score.of(run[2]))[0]
    tried += runs(np.array([signs * ratio**axis for axis in np.eye(len(terms))[1:] for ratio in _RATIOS]))
    _, best, own = max(tried, key=lambda run: score.of(run[2]))

    def blended(other: Statistics, share: float) -> float:
        return score.of({name: own[name] + share * (other[name] - own[name]) for name in own})

    (_, other, _), share = max(itertools.product(tried, _SHARES), key=lambda x: blended(x[0][2], x[1]))
    return [best, best.towards(other, share)]
