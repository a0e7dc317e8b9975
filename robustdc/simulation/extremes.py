"""The extremes and the means of a run, located between its instants."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError, Run, simulate
from robustdc.simulation.waveform import Waveform

#: A side of a signal is an index into the first axis of an array shaped (2, signals).
LOW, HIGH = 0, 1
SIGNS = (-1.0, 1.0)
#: (side, column among the signals asked about)
Side = tuple[int, int]
#: A local peak this close to the highest, as a share of the signal's range, may be the true one.
_CLOSE = 0.1
_PARTS = 6
_SHARP, _SHARP_ROUNDS = 1e-3, 3  # of the signal's range
_MAX_NUMBERS, _SAMPLED_CYCLES = 3_000_000, 500


def all_sides(count: int) -> list[Side]:
    """Return both sides of `count` signals, the low ones first."""
    return [(side, column) for side in (LOW, HIGH) for column in range(count)]


def dense(point: OperatingPoint, waveform: Waveform) -> Waveform:
    """Return the history with instants that resolve the loop's answer to each corner; of many, to the latest."""
    lags, period = point.lags[2:], point.linear.period
    lengths, most = np.diff(waveform.times), _MAX_NUMBERS // len(point.nominal)
    if lengths.max() > lags[-1]:  # a loop that is slower, or oscillates, away from its steady state
        lags = np.append(lags, np.geomspace(lags[-1], lengths.max(), 60)[1:])
    lags = lags if point.between_samples else lags[::2]
    counts = np.searchsorted(lags, lengths)
    counts[np.cumsum(counts[::-1])[::-1] > most + len(lags)] = 0
    inside = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    parts = [np.repeat(waveform.times[:-1], counts) + lags[inside]]
    if period:  # the plant also moves between the controllers' samples
        within = point.between_samples.lags if point.between_samples else period * np.arange(1, 4) / 4
        last = math.floor(waveform.duration / period)
        cycles = np.arange(max(0, last - min(_SAMPLED_CYCLES, most // len(within))), last + 1)
        parts.append((cycles[:, None] * period + within).ravel())
    return waveform.split(np.concatenate(parts))


def with_looks(point: OperatingPoint, waveform: Waveform) -> Waveform:
    """Return the history with the instants that a watched run needs in order to see its peaks.

    A compiled loop finds them along its own steps, unless a ramp might carry one step past a narrow range of values.
    """
    return waveform if point.loop.watches and (waveform.start == waveform.end).all() else dense(point, waveform)


def refine_peaks(
    point: OperatingPoint,
    waveform: Waveform,
    state: Array,
    aims: Sequence[tuple[int, float]],
    tolerance: float,
    rounds: int,
    peaks: int = 3,
) -> Run:
    """Run from `state`, then `rounds` times add instants around the highest `peaks` of each aim: a row and a sign.

    After two rounds or more, a few follow for as long as some aim's highest peak is too sharp for its cells.
    """
    run = simulate(point, waveform, tolerance, state, np.unique([row for row, _ in aims]) if rounds else None)
    for done in range(rounds + _SHARP_ROUNDS * (rounds > 1)):
        if done >= rounds and not (aims := [aim for aim in aims if _is_sharp(run, *aim)]):
            break
        tops = np.concatenate([_peaks(run, row, sign, peaks) for row, sign in aims])
        cells = np.unique((tops[:, None] + [-1, 0]).clip(0, len(run.end) - 1))
        first, last = cells[0], cells[-1] + 1
        added = run.times[cells, None] + np.diff(run.times)[cells, None] * np.arange(1, _PARTS) / _PARTS
        stretch = waveform.on(run.times[first : last + 1]).split(added.ravel())
        try:
            finer = simulate(point, stretch, tolerance, run.states[first - 1] if first else state)
        except DivergenceError as error:
            raise DivergenceError(str(error), waveform) from None
        run = Run.joined([run.part(0, first), finer, run.part(last, len(run.end))])
    return run


def time_of(run: Run, index: int, quickest: float) -> float:
    """Return when a row of `run.table()` is reached. That at a segment's start comes just after any jump."""
    cell, at_end = divmod(index, 2)
    first, last = run.times[cell : cell + 2]
    return float(last if at_end else min(last, first + max(1e-7 * min(last - first, quickest), 1e-11 * first)))


def _peaks(run: Run, row: int, sign: float, most: int) -> Array:
    """Return the indices of the instants at which the highest local peaks lie."""
    values = np.maximum(np.append(sign * run.start[:, row], -np.inf), np.append(-np.inf, sign * run.end[:, row]))
    padded = np.pad(values, 1, constant_values=-np.inf)
    high = values >= values.max() - _CLOSE * np.ptp(values)
    found = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]) & high)
    return found[np.argsort(-values[found], kind="stable")[:most]]


def _is_sharp(run: Run, row: int, sign: float) -> bool:
    """Say whether a signal falls visibly within the cell on either side of its highest instant."""
    starts, ends = sign * run.start[:, row], sign * run.end[:, row]
    top = int(ends.argmax())
    if top + 1 == len(ends):
        return False
    falls = ends[top] - starts[top], starts[top + 1] - ends[top + 1]
    return bool(min(falls) > 0 and max(falls) > _SHARP * np.ptp(ends) + 1e-9 * abs(ends[top]))


def _bends(run: Run, corners: Array, columns: Any = slice(None)) -> tuple[Array, Array]:
    """Return each cell's slope, and half the second derivative at each instant: NaN where the signal has a corner."""
    start, end, lengths = run.start[:, columns], run.end[:, columns], np.diff(run.times)[:, None]
    slopes = (end - start) / lengths
    bends = np.full((len(run.times), start.shape[1]), np.nan)
    unbroken = np.abs(start[1:] - end[:-1]) <= 1e-12 * np.abs(start[1:])
    ratios = lengths[1:] / lengths[:-1]  # a sliver of a cell has a slope that is mostly rounding
    unbroken &= (ratios > 1e-3) & (ratios < 1e3)
    bends[1:-1] = np.where(unbroken, np.diff(slopes, axis=0) / (lengths[1:] + lengths[:-1]), np.nan)
    bends[np.searchsorted(run.times, corners * (1 - 1e-12)).clip(max=len(bends) - 1)] = np.nan
    return slopes, bends


def extremes(run: Run, rows: Array, corners: Array) -> Array:
    """Return the lowest and highest value of signals `rows`, with a parabola through each smooth peak."""
    slopes, bends = _bends(run, corners, rows)
    turning = (slopes[:-1] * slopes[1:] < 0) & np.isfinite(bends[1:-1])
    bend = np.where(turning, bends[1:-1], 1.0)
    slope = slopes[:-1] + bend * np.diff(run.times)[:-1, None]
    tops = run.end[:-1, rows] - turning * slope**2 / (4 * bend)
    values = np.vstack([run.start[:, rows], run.end[:, rows], tops])
    return np.array([values.min(axis=0), values.max(axis=0)])


def chord_error(run: Run, rows: Array, corners: Array) -> float:
    """Return about how far signals `rows` lie from their chords on average, as the largest share of a range."""
    bends, lengths = np.abs(_bends(run, corners, rows)[1]), np.diff(run.times)
    gaps = lengths**3 @ np.nan_to_num(np.fmin(bends[:-1], bends[1:])) / (6 * run.times[-1])
    return float((gaps / (np.ptp(run.end[:, rows], axis=0) + 1e-6 * np.abs(run.end[0, rows]) + 1e-300)).max())


def time_statistics(run: Run, corners: Array) -> dict[str, Array]:
    """Return the mean and the end value of every signal. The trapezoids are corrected for curvature."""
    bends, lengths = _bends(run, corners)[1], np.diff(run.times)[:, None]
    first, last = (np.nan_to_num(np.where(np.isnan(a), b, a)) for a, b in permutations([bends[:-1], bends[1:]]))
    # The harmonic mean (van Leer 1974), so that a sharp turn at one end does not bend a long cell that is straight.
    bend = (first * np.abs(last) + np.abs(first) * last) / (np.abs(first) + np.abs(last) + 1e-300)
    areas = lengths * ((run.start + run.end) / 2 - bend * lengths**2 / 6)
    return {"mean": areas.sum(axis=0) / run.times[-1], "end": run.end[-1].copy()}


def deviations_of(point: OperatingPoint, rows: Array, ends: Array) -> Array:
    """Return how far the extremes `ends` lie below and above the steady state."""
    return np.maximum(np.array(SIGNS)[:, None] * (ends - point.nominal[rows]), 0)
