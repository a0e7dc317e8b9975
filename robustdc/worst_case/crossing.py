"""Crosses between the test signals of a finite run, each of which drives all disturbances in one way throughout.

Two machines may each need their own frequency, and each phase of a batch its own kind of history. A gradient does not
lead from one kind to another, and a long history has none.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from robustdc._values import Array
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations
from robustdc.worst_case.finite_peaks import PeakSearch, Test
from robustdc.worst_case.whole_runs import RunScore

_ORIGIN = "cross between test signals"
_DONORS, _PAIRS = 8, 24  # for each disturbance, and for all
_ALIKE = 1.01  # the ratio of two counts of switches
#: The share of the best test's lead over the usual one that a change from one test to another must gain.
_CHANGE = 0.02


def cross_for_peak(peaks: PeakSearch, row: int, sign: float) -> None:
    """Test crosses that may take one signal further, which may be a total."""
    _cross_channels(peaks, lambda test: float((sign * test.values[:, row]).max()))
    _cross_stretches(peaks, lambda test: sign * test.values[:, row])


def cross_for_score(peaks: PeakSearch, score: RunScore) -> None:
    """Test crosses that may raise a score of end values and means."""
    _cross_channels(peaks, lambda test: score.of(test.statistics))
    slopes = score.slopes(max((test.statistics for test in peaks.tests), key=score.of))
    _cross_stretches(
        peaks, lambda test: test.values @ slopes["end"] + test.integrals @ slopes["mean"] / peaks.times[-1]
    )


def _cross_channels(peaks: PeakSearch, value: Callable[[Test], float]) -> None:
    """Give each disturbance of the best test its history from the best test on each other time scale."""
    count = len(peaks.found.point.items)
    for channel in range(count * (count > 1)):
        donors: dict[int, Waveform] = {}
        ranked = sorted(peaks.tests, key=value, reverse=True)
        for test in ranked:
            own = test.waveform.channel(channel).merged()
            donors.setdefault(round(np.log(len(own.start)) / np.log(_ALIKE)), own)
            if len(donors) > min(_DONORS, _PAIRS // count):
                break
        for donor in list(donors.values())[1:]:
            parts = [donor if index == channel else ranked[0].waveform.channel(index) for index in range(count)]
            peaks.test(Waveform.stack(parts).merged(), _ORIGIN)


def _cross_stretches(peaks: PeakSearch, totals: Callable[[Test], Array]) -> None:
    """Join the tests that do most in each stretch of the run, given their `totals` up to its instants."""
    tests, items = list(peaks.tests), peaks.found.point.items
    picks = _best_path(np.diff([totals(test) for test in tests], prepend=0.0))
    firsts = np.flatnonzero(np.diff(picks, prepend=-1))
    if len(firsts) > 1:
        edges = itertools.pairwise(np.append(0, peaks.times)[[*firsts, -1]].tolist())
        parts = [tests[pick].waveform.between(*span) for pick, span in zip(picks[firsts], edges, strict=True)]
        lengths, levels = np.concatenate([x.lengths for x in parts]), np.vstack([x.end for x in parts])
        peaks.test(excitations.history(items, lengths, levels), _ORIGIN)


def _best_path(gains: Array) -> Array:
    """Return a row for each column, with the highest sum less a price for each change (Viterbi 1967)."""
    sums, rows = gains.sum(axis=1), np.arange(len(gains))
    price, totals, before = _CHANGE * (sums.max() - np.median(sums)), np.zeros(len(gains)), []
    for column in gains.T:
        before.append(np.where(totals >= totals.max() - price, rows, totals.argmax()))
        totals = np.maximum(totals, totals.max() - price) + column
    path = [totals.argmax()]
    for rows in before[:0:-1]:
        path.append(rows[path[-1]])
    return np.array(path[::-1])
