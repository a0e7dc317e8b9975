"""Runs under a problem's given profiles: their disturbances, their starting state and their instants."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from robustdc._values import Array
from robustdc.model.problem import Problem, structure_of
from robustdc.model.profiles import History, Sinusoid, angular_frequency, lasting, tabulate, terms_of
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import SIGNS, refine_peaks
from robustdc.simulation.functions import Traced
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.periodic import affordable_cycles, exact_drifts, periodic_state
from robustdc.simulation.quadrature import resolving_means
from robustdc.simulation.runs import Run
from robustdc.simulation.starting import StartingPoint, initial_state
from robustdc.simulation.waveform import Waveform, distinct

_EVEN_CELLS, _MAX_CYCLES = 100, 200
_CYCLES_LOOKED_INTO = 2000
_RAMP_CELLS, _ALL_RAMP_CELLS = 32, 500  # across a disturbance's range, and in a whole run
#: A spectrum's most points and lines. A line is above this share of the highest, and has so many cycles in the run.
_SPECTRUM, _LINES, _FAINT, _FEW_CYCLES = 2**16, 64, 0.005, 3
_SHOT = 1e-4  # of each state's scale
_BURST = 6  # time constants in a sampling period
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are in step with nothing


def _terms(problem: Problem, item: History, parameters: Array, drawn: Iterator[float]) -> Array:
    known = dict(zip(structure_of(problem).equations.parameters.labels, parameters, strict=True))
    return np.array(
        [x if isinstance(x, float) else known[x] if isinstance(x, str) else next(drawn) for x in terms_of(item)]
    )


def initial_levels(problem: Problem, parameters: Array) -> Array:
    """Return the disturbances before time zero. A profile's first level may be a decision or a parameter."""
    values, labels = (
        structure_of(problem).equations.nominal_disturbances.copy(),
        structure_of(problem).equations.parameters.labels,
    )
    for index, item in enumerate(problem.disturbances.values()):
        if isinstance(item, History) and isinstance(terms_of(item)[0], str):
            values[index] = parameters[labels.index(terms_of(item)[0])]
    return values


def given_waveform(problem: Problem, parameters: Array, drawn: Any = (), fineness: int = 1) -> tuple[Waveform, Array]:
    """Return the profiles at these decisions and parameters, and the instants of their corners.

    `drawn` holds a value for each distribution in the profiles, in order.
    """
    draws, tables, corners, end = iter(drawn), [], [np.zeros(1)], problem.duration
    for item in problem.disturbances.values():
        item = lasting(item, end) if end else item
        times, values = tabulate(item, _terms(problem, item, parameters, draws), fineness)
        tables.append((times, values))
        corners.append(times[-1:] if isinstance(item, Sinusoid) else times)
    last = max(end or 0, (every := np.concatenate(corners)).max())  # each keeps its last value, even one it jumps to
    channels = [Waveform.from_table(np.append(t, last), np.append(x, x[-1])[:, None]) for t, x in tables]
    waveform = Waveform.stack(channels or [Waveform.steps(np.array([0, end]), np.empty((1, 0)))])
    return (waveform.until(end), distinct(np.append(every[every < end], end))) if end else (waveform, distinct(every))


def forcing_frequencies(problem: Problem, parameters: Array) -> Array:
    """Return the angular frequency of each given sinusoid."""
    waves = [item for item in problem.disturbances.values() if isinstance(item, Sinusoid)]
    return np.abs([angular_frequency(x, _terms(problem, x, parameters, iter(()))[2]) for x in waves])


def spectral_lines(problem: Problem, parameters: Array) -> Array:
    """Return the angular frequencies of peaks in the spectra of the given tables that repeat, the highest first."""
    tables = [isinstance(x, History) and not isinstance(x, Sinusoid) for x in problem.disturbances.values()]
    if not any(tables):
        return np.zeros(0)
    given, lines = given_waveform(problem, parameters)[0], list[tuple[int, float]]()
    count = min(2 ** math.ceil(math.log2(16 * len(given.times))), _SPECTRUM)
    padded = count * (1 if problem.cyclic else 16)  # a cycle's lines are exact
    cycles = np.arange(padded // 2 + 1) * count / padded
    even = np.linspace(0, given.duration, count + 1)
    for areas in np.cumsum(given.lengths[:, None] * (given.start + given.end) / 2, axis=0).T[tables]:
        means = np.diff(np.interp(even, given.times, np.append(0, areas)))
        sizes = np.abs(np.fft.rfft((means - means.mean()) * (1 if problem.cyclic else np.hanning(count)), padded))
        tops = (sizes > np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1)) & (cycles > _FEW_CYCLES)
        peaks = np.flatnonzero((sizes > _FAINT * sizes.max()) & ((cycles > 0) if problem.cyclic else tops))
        lines += enumerate(cycles[peaks[np.argsort(-sizes[peaks])[:_LINES]]].tolist())
    return 2 * np.pi / given.duration * np.array([*dict.fromkeys(line for _, line in sorted(lines))])


def starting_state(point: OperatingPoint, tolerance: float, cycle: Waveform | None = None) -> Array:
    """Return the state at time zero. A cyclic problem repeats `cycle`, by default its own profiles."""
    problem = point.loop.problem
    if problem.cyclic:
        return periodic_state(point, cycle or given_waveform(problem, point.parameters, fineness=4)[0], tolerance)
    if not problem.initial or isinstance(point, StartingPoint):
        return point.state
    return initial_state(point.loop, point.disturbances, point.parameters, point.state)


def instants(point: OperatingPoint, corners: Array, fineness: int = 1) -> Array:
    """Return instants that resolve the loop's answer to each corner, and an even grid for whatever it does later."""
    lags, period, end = point.lags[2:], point.linear.period, corners[-1]
    lags = np.interp(np.arange(0, len(lags), 2 / fineness), np.arange(len(lags)), lags)
    lags = np.concatenate([lags[0] * np.arange(1, fineness) / fineness, lags])
    counts = np.searchsorted(lags, np.diff(corners))
    parts = [start + lags[:count] for start, count in zip(corners, counts, strict=False)]
    times = distinct(np.concatenate([corners, *parts]))
    pieces = np.ceil(np.diff(times) / end * _EVEN_CELLS * fineness**2 - 1e-9).astype(int).clip(1)
    times = np.interp(np.arange(pieces.sum() + 1), np.append(0, np.cumsum(pieces)), times)
    if period and end / period < _CYCLES_LOOKED_INTO * fineness**2:  # the plant also moves between the samples
        times = np.concatenate([times, np.arange(0, 2 * end / period) * period / 2])
    return times


def instants_for_means(point: OperatingPoint, corners: Array, fineness: int = 1) -> Array:
    """Return `instants`, with more after each sample if the plant answers it in a small part of the period."""
    times, between = instants(point, corners, fineness), point.between_samples
    fastest, period = np.abs(between.poles).max(initial=0) if between else 0, min(point.loop.periods, default=0)
    if fastest * period < _BURST or corners[-1] > _CYCLES_LOOKED_INTO * fineness**2 * period:
        return times
    lags = np.geomspace(0.2 / fastest, period / 2, math.ceil(2 * math.log2(fastest * period)))
    return np.append(times, np.add.outer(np.arange(corners[-1] / period) * period, lags))


def _along_ramps(point: OperatingPoint, waveform: Waveform, fineness: int) -> Array:
    """Return instants on the ramps, if a signal is a curve of a disturbance. That is quicker than any state."""
    signals = point.loop.signals
    if (isinstance(signals, Traced) and signals.affine_in_disturbances) or not waveform.start.size:
        return np.zeros(0)
    spans = np.ptp(np.vstack([waveform.start, waveform.end]), axis=0)
    travels = (np.abs(waveform.end - waveform.start) / (spans + 1e-300)).max(axis=1)
    pieces = np.floor(travels * fineness**2 * min(_RAMP_CELLS, _ALL_RAMP_CELLS / (travels.sum() or 1))).astype(int) + 1
    return np.interp(np.arange(pieces.sum()), np.append(0, pieces.cumsum()), waveform.times)


class ProfileRun(NamedTuple):
    """A run, with its disturbances and the instants of their corners."""

    run: Run
    waveform: Waveform
    corners: Array


def run_profiles(
    point: OperatingPoint,
    rows: Array,
    tolerance: float,
    *,
    drawn: Any = (),
    fineness: int = 1,
    rounds: int = 0,
    peaks: int = 3,
    times: Array | None = None,
    exact: bool = False,
    averaged: Array | None = None,
    bursts: bool = False,
) -> ProfileRun:
    """Run the problem's profiles, and refine the peaks of signals `rows`. `times` replace the usual instants.

    An `exact` run has the true dead times, and sees every peak that its integrator does. The means of the
    signals `averaged` are made to settle. With `bursts`, it follows the plant's answer to each sample, and to a timer.
    """
    waveform, corners = given_waveform(point.loop.problem, point.parameters, drawn, fineness)
    unwatched = exact and not point.loop.watches  # only its instants show a spike after a sample
    usual = instants_for_means if bursts or unwatched else instants
    grid = waveform.split(usual(point, corners, fineness) if times is None else times)
    grid = grid.split(_along_ramps(point, waveform, fineness))
    if bursts and point.loop.problem.initial:  # it may have a timer, whose every period the even cells read alike
        grid = grid.split(grid.times[:-1] + grid.lengths * (0.1 + 0.8 * (np.arange(len(grid.lengths)) * _GOLDEN % 1)))
    aims = [(row, sign) for row in rows for sign in SIGNS]
    state = starting_state(point, tolerance, grid)

    def run(grid: Waveform) -> Run:
        if exact and (point.loop.delayed or not rounds):
            return replay_from_start(point, grid, tolerance, state, rows)
        return refine_peaks(point, grid, state, aims, tolerance, rounds, peaks)

    first = run(grid)
    last = first if averaged is None else resolving_means(point, first, waveform, run, averaged)
    return ProfileRun(last, waveform, corners)


def replay_from_start(point: OperatingPoint, waveform: Waveform, tolerance: float, state: Array, rows: Array) -> Run:
    """Return `replay` from the problem's starting state.

    That of a cycle is only approximate under dead time, so the cycle is then repeated until the loop has forgotten the
    difference. If it still drifts, shooting on many exact cycles finds the slow states first.
    """
    problem = point.loop.problem
    if not (problem.cyclic and point.loop.delayed):
        return replay(point, waveform, tolerance, state, rows)
    cycle = given_waveform(problem, point.parameters, fineness=4)[0]
    count = min(math.ceil(point.linear.horizon / 2 / cycle.duration), _MAX_CYCLES)
    if count == _MAX_CYCLES or (
        not point.loop.affine and exact_drifts(point, cycle, count + 2, state, tolerance)[-1] > _SHOT / 10
    ):
        count = max(count, affordable_cycles(point, cycle))
        state = periodic_state(point, cycle.repeated(count), tolerance, state, _SHOT, exact=True)
    before = cycle.repeated(count)
    run = replay(point, before.then(waveform), tolerance, state, rows)
    last = run.part(int(np.abs(run.times - before.duration).argmin()), len(run.end))
    return dataclasses.replace(last, times=last.times - last.times[0])
