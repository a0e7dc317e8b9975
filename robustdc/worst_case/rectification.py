"""Fast square waves that a nonlinear loop rectifies within a finite run, which shifts a mean or drives a slow state.

A run may last for thousands of the loop's quickest time constants. So such waves are first compared over a short
stretch of it, each with its mirror image, which cancels whatever is linear.
"""

from __future__ import annotations

import math

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.specification import Specification
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.settings import settings_for
from robustdc.worst_case.whole_runs import statistics_of

_CYCLES = 2  # of the slowest wave, which is the fastest that the test signals have
_MOST, _PAIRS = 2, 4
_NOISE = 1e-5  # of a signal's level


def rectified_waves(
    point: OperatingPoint, duration: float, spec: Specification, rng: np.random.Generator
) -> list[Waveform]:
    """Return waves for the whole run that shift the mean of a signal that is read further than slower ones do."""
    settings, items, slowest = settings_for(point.loop), point.items, duration / excitations.MAX_HALF_PERIODS
    shortest = max(point.quickest / 2, min(item.hold or 0 for item in items), 2 * duration / settings.longest_run)
    halves = slowest / 2.0 ** np.arange(math.floor(math.log2(slowest / shortest)) + 1)
    if len(halves) < 2:
        return []
    ends, window = excitations.corners(items, rng), 2 * _CYCLES * slowest
    rows = np.union1d(spec.rows, spec.rows_read("end", "mean"))

    def wave(pair: Array, half: float, length: float) -> Waveform:
        count = math.ceil(length / half)
        return excitations.history(items, np.full(count, half), pair[np.arange(count) % 2]).until(length)

    def means(pair: Array, half: float) -> Array:
        both = [statistics_of(point, wave(x, half, window))["mean"][rows] for x in (pair, pair[::-1])]
        return np.asarray(np.mean(both, axis=0))

    gains: list[tuple[float, int, float]] = []
    for index in range(min(len(ends) // 2, _PAIRS)):
        pair = ends[[index, -1 - index]]
        try:
            middle = means(np.tile(pair.mean(axis=0), (2, 1)), window)
            shifts = np.array([means(pair, half) for half in halves]) - middle
        except DivergenceError as error:
            return [error.waveform]
        for signed in (shifts, -shifts):
            ratios = signed.max(axis=0) / (np.abs(signed[0]) + _NOISE * np.abs(middle) + 1e-12)
            gains += [(x, index, half) for x, half in zip(ratios, halves[signed.argmax(axis=0)], strict=True)]
    best = dict.fromkeys((index, half) for gain, index, half in sorted(gains)[::-1] if gain > settings.far_from_linear)
    return [wave(ends[[index, -1 - index]], half, duration) for index, half in list(best)[:_MOST]]
