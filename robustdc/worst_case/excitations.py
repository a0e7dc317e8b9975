"""Histories from which a search starts, other than the linear critical profiles."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from robustdc._values import Array
from robustdc.model.disturbances import Bounded
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import ROUGH, DivergenceError, simulate
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible
from robustdc.worst_case.settings import settings_for

_MAX_CORNERS = 8
#: The corners at which the disturbances are held, if runs are cheap.
HELD_CORNERS = 64
#: Beyond the few least damped modes, those are driven that are damped less than this, up to so many in all.
_FEW_MODES, _LIGHT, _MOST_MODES = 3, 0.2, 12
MAX_HALF_PERIODS, _LONGEST_WAVE = 400, 4000
_QUICKER = 100  # the most that a step may shorten the time scales by
_SWEEP, _SWEEP_RATIO = 20, 1.25  # the longest period of the square waves over the shortest, and over the next


def corners(items: list[Bounded], rng: np.random.Generator, most: int = _MAX_CORNERS) -> Array:
    """Return the corners of the disturbances' box, or a random choice of opposite pairs if there are many."""
    ends = np.array([[item.low, item.high] for item in items])
    if 2 ** len(items) <= most:
        return np.array(list(itertools.product(*ends)))
    codes = rng.choice(2 ** min(len(items) - 1, 60), most // 2, replace=False)
    picks = codes[:, None] >> np.arange(len(items)) % 61 & 1
    return ends[np.arange(len(items)), np.vstack([picks, 1 - picks[::-1]])]


def history(items: list[Bounded], durations: Array, targets: Array) -> Waveform:
    """Return the admissible history that heads for each row of `targets` in turn."""
    times = np.append(0, np.cumsum(durations))
    return Waveform.stack(
        [admissible.follow(*pair) for pair in zip(items, itertools.repeat(times), targets.T)]
    ).merged()


def mirrored(items: list[Bounded], waveform: Waveform) -> Waveform:
    """Return the history with the low and the high end of each range exchanged."""
    ends = np.array([item.low + item.high for item in items])
    return Waveform(waveform.times, ends - waveform.start, ends - waveform.end)


def memory(point: OperatingPoint) -> float:
    """Return a time in which the disturbances can cross their ranges and the loop can then settle."""
    items = point.items
    slowest = max((item.hold or 0) + ((item.high - item.low) / item.rate if item.rate else 0) for item in items)
    return float(point.linear.horizon + slowest)


def quickest(point: OperatingPoint) -> float:
    """Return the shortest time constant, at rest or just after a step to a corner, which may speed a state up."""
    if point.loop.affine or not settings_for(point.loop).rare_kinds:
        return point.quickest
    steps = (
        point.loop.flow.linearise(point.state, level, point.parameters, point.sizes)[1][:, : len(point.state)]
        for level in corners(point.items, np.random.default_rng(0))
    )
    fastest = max(np.abs(np.diag(np.nan_to_num(slopes, posinf=0, neginf=0))).max() for slopes in steps)
    return float(1 / np.clip(fastest, 1 / point.quickest, _QUICKER / point.quickest))


def long_steps(point: OperatingPoint, rng: np.random.Generator) -> list[Waveform]:
    """Return for each corner a long dwell there, followed by a full swing to the opposite corner."""
    items = point.items
    levels, dwell = corners(items, rng), np.full(2, memory(point))
    return [history(items, dwell, np.array(pair)) for pair in zip(levels, levels[::-1], strict=True)]


def staircase(point: OperatingPoint, rng: np.random.Generator) -> Waveform:
    """Return long dwells at levels inside the range, where a plant that is not monotone has its extremes."""
    levels = inner_levels(point.items, rng)
    return history(point.items, np.full(len(levels), memory(point) / 3), levels)


def kicked_staircase(point: OperatingPoint, rng: np.random.Generator) -> Waveform:
    """Return the staircase with each level entered from a corner and from its opposite, for a plant with hysteresis."""
    inside, ends = inner_levels(point.items, rng), corners(point.items, rng)
    kicks = [ends[[index % len(ends), -1 - index % len(ends)]] for index in range(len(inside))]
    levels = np.array([x for level, pair in zip(inside, kicks, strict=True) for kick in pair for x in (kick, level)])
    return history(point.items, np.full(len(levels), memory(point) / 3), levels)


def inner_levels(items: list[Bounded], rng: np.random.Generator) -> Array:
    """Return 15 levels that cover the inside of each range evenly."""
    levels = np.column_stack([np.linspace(item.low, item.high, 17)[1:-1] for item in items])
    levels[:, 1:] = rng.permuted(levels[:, 1:], axis=0)
    return levels


def least_damped(point: OperatingPoint, poles: Array, ratio: float) -> Array:
    """Return the indices of the modes to drive, among those whose frequency is `ratio` times their decay or more."""
    ringing = np.flatnonzero(poles.imag > -ratio * poles.real)
    damping = -poles[ringing].real / np.abs(poles[ringing])
    light = min(int((damping < _LIGHT).sum()), _MOST_MODES) if settings_for(point.loop).rare_kinds else 0
    return ringing[np.argsort(damping, kind="stable")[: max(light, _FEW_MODES)]]


def ringing_periods(point: OperatingPoint) -> list[float]:
    """Return the periods of the least damped modes that ring, the longest first."""
    return [2 * np.pi / x for x in np.unique(point.modes[least_damped(point, point.modes, 2.0)].imag)]


def pumping_periods(point: OperatingPoint) -> list[float]:
    """Return the periods that may pump those modes: at twice a frequency, and at the sum of two."""
    periods = ringing_periods(point)
    pairs = itertools.combinations(periods[:_FEW_MODES], 2)
    return [*(period / 2 for period in periods), *(1 / (1 / one + 1 / other) for one, other in pairs)]


def resonances(point: OperatingPoint, rng: np.random.Generator, duration: float = 0.0) -> list[Waveform]:
    """Return square waves for each least damped mode: one at its frequency, and one that tracks its phase.

    A mode that feels only the size of a disturbance, and not its sign, also gets waves from the nominal level. The
    waves last until the mode has built up, or else for about a `duration`.
    """
    items, linear = point.items, point.linear
    ends, waves = np.array([[item.low, item.high] for item in items]).T, []
    for mode in least_damped(point, linear.poles, 0.5):
        pole, shape = linear.poles[mode], linear.modal_coordinate(int(mode))
        pushes = shape @ linear.B * (ends[1] - ends[0])
        # A mode that the disturbances reach only through a nonlinearity is pushed from its largest state.
        strongest = pushes[np.argmax(np.abs(pushes))] or shape[np.argmax(np.abs(shape))]
        along = (pushes * np.conj(strongest)).real >= 0
        pair = np.array([np.where(along, ends[1], ends[0]), np.where(along, ends[0], ends[1])])
        half = math.pi / pole.imag
        count = min(math.ceil(duration / half) or 8 + math.ceil(3 * pole.imag / -pole.real), MAX_HALF_PERIODS)
        for durations in (np.full(count, half), _relay(point, pair, shape * np.conj(strongest), half, 2 * count)):
            waves.append(history(items, durations, pair[np.arange(len(durations)) % 2]))
        for level in pair if _feels_size(point, pair, shape) else ():
            waves.append(
                history(items, np.full(count, half), np.array([level, point.disturbances])[np.arange(count) % 2])
            )
    return waves


def _feels_size(point: OperatingPoint, pair: Array, shape: Array) -> bool:
    """Say whether two opposite levels push a mode more alike than differently."""
    rates = point.loop.flow.many(np.tile(point.state, (2, 1)), pair, point.parameters)
    first, second = point.balanced(point.state + rates) @ shape
    return bool(abs(first + second) > abs(first - second))


def square_waves(point: OperatingPoint, rng: np.random.Generator) -> list[Waveform]:
    """Return bursts between opposite corners, over a sweep of periods.

    A valve that saturates gives the loop resonances that its linearisation does not have.
    """
    items, longest = point.items, memory(point) / 6
    shortest = min(max(point.quickest, min(item.hold or 0 for item in items), longest / _SWEEP), longest)
    halves = longest / _SWEEP_RATIO ** np.arange(1 + math.log(longest / shortest, _SWEEP_RATIO))
    levels = corners(items, rng)
    cycles = np.clip(np.round(2 * longest / halves), 2, 8).astype(int)  # such a resonance can take long to build up
    return [
        history(items, np.full(2 * count, half), np.tile([levels[index], levels[-1 - index]], (count, 1)))
        for half, count in zip(halves, cycles, strict=True)
        for index in range(len(levels) // 2)
    ]


def _relay(point: OperatingPoint, pair: Array, direction: Array, half: float, count: int) -> Array:
    """Return the durations for which to hold two levels in turn so that each push adds energy to a mode.

    A nonlinear resonance moves with the amplitude, so no fixed frequency reaches its top.
    """
    state, level, cycle = point.state, point.disturbances, point.linear.period
    rates = np.array([item.rate or np.inf for item in point.items])
    lead = float((np.abs(pair[1] - pair[0]) / rates).max()) / 2  # a ramp must be half-way at the turn
    durations: list[float] = []
    for index in range(count):
        stride = max(round(half / 24 / cycle), 1) * cycle if cycle else half / 24
        times, target = stride * np.arange(49), pair[index % 2]
        travel = np.maximum(times, 1e-300)[:, None] * rates
        levels = np.where(np.abs(target - level) <= travel, target, level + np.clip(target - level, -travel, travel))
        try:
            run = simulate(point, Waveform(times, levels[:-1], levels[1:]), ROUGH, state)
        except DivergenceError:  # the search meets the same divergence, and reports it
            return np.array([*durations, times[-1]])
        ends = np.searchsorted(run.times, times[1:] - 1e-6 * stride) - 1
        power = (-1) ** index * (point.balanced(run.states[ends]) @ direction).real
        turns = np.flatnonzero((power[:-1] > 0) & (power[1:] <= 0))
        last = turns[0] + (power[turns[0]] > -power[turns[0] + 1]) if len(turns) else 23
        last = max(last - round(min(lead, half / 2) / stride), 0)
        state, level, half = run.states[ends[last]], levels[last + 1], (half + times[last + 1]) / 2
        durations.append(times[last + 1])
    return np.array(durations)


def random_switching(point: OperatingPoint, rng: np.random.Generator, count: int) -> list[Waveform]:
    """Return histories that switch at random, each on its own band of time scales between the loop's extremes."""
    items, waves = point.items, []
    shortest = max(point.quickest, min(item.hold or 0 for item in items))
    for scale in np.geomspace(shortest, max(shortest, memory(point) / 12), count):
        targets = _random_levels(items, rng, 24)
        waves.append(history(items, scale * np.exp(rng.normal(size=24)), targets))
    return waves


def general_tests(point: OperatingPoint, rng: np.random.Generator) -> list[Waveform]:
    """Return a few histories that stir whatever the loop has: long steps, resonant waves and random switching."""
    return [*long_steps(point, rng), *resonances(point, rng), *random_switching(point, rng, 5)]


def followed_by(items: list[Bounded], first: Waveform, durations: Array, targets: Array) -> Waveform:
    """Return an admissible history that goes on from the end of another, and heads for each row of `targets`."""
    first = first.until(admissible.in_step(first.duration, admissible.common_unit(items, 0.0) or 0.0))
    if admissible.common_unit(items, 0.0) is None:
        return history(items, np.append(first.lengths, durations), np.vstack([first.end, targets]))
    there = [
        dataclasses.replace(item, nominal=float(np.clip(level, item.low, item.high)))
        for item, level in zip(items, first.end[-1], strict=True)
    ]
    return first.then(history(there, durations, targets))


def admissible_version(items: list[Bounded], waveform: Waveform) -> Waveform:
    """Return the admissible history that follows another as closely as holds and rates allow."""
    return history(items, np.diff(waveform.times), waveform.end)


def within(point: OperatingPoint, duration: float, rng: np.random.Generator, fineness: int) -> Iterator[Waveform]:
    """Yield test signals for a run of this length: constants, single switches, square waves and random switching.

    Of the linearisation, only the shortest time scale and the resonances are used. Some waves keep in step with holds,
    samples and dead times. Under a rate limit, quick ones are also made at each end of the range.
    Their number grows with `fineness`, from one.
    """
    items, ends, whole = point.items, corners(point.items, rng), np.array([duration])
    inside = inner_levels(items, rng)[:: 1 if fineness > 1 else 4]
    held = corners(items, rng, HELD_CORNERS) if fineness > 2 and 2 ** len(items) > len(ends) else ends
    for level in (point.disturbances, *held, *inside):
        yield history(items, whole, level[None])
    pairs = [ends[[index, -1 - index]] for index in range(len(ends))]
    for share, pair in itertools.product((np.arange(3 * fineness) + 0.5) / (3 * fineness), pairs):
        yield history(items, duration * np.array([share, 1 - share]), pair)
    shortest = min(max(point.quickest, duration / MAX_HALF_PERIODS), duration / 16)
    ringing = np.pi / np.unique(point.modes.imag[point.modes.imag * duration > 6 * np.pi])[: 2 * fineness]
    in_step = np.outer(
        np.unique([*point.loop.periods, *(x.hold for x in items if x.hold)]), 1 + np.arange(fineness // 2)
    )
    delays = np.append(0, point.delay_loop.times[: 2 * fineness]) if point.loop.delayed else np.zeros(1)
    echoes = np.outer(np.subtract.outer(delays, delays), 1 / np.arange(1, 13 if fineness > 1 else 3))
    echoes = np.unique(echoes[echoes >= max(shortest, min(x.hold or 0 for x in items))])[-8 * fineness :]
    pumping = np.array(pumping_periods(point) if fineness > 1 and not point.loop.affine else []) / 2
    special = np.concatenate([ringing, pumping[6 * pumping < duration], in_step.ravel(), echoes])
    longest = max(_LONGEST_WAVE, settings_for(point.loop).longest_run // 2 * (fineness > 1))
    for half in (*np.geomspace(shortest, duration / 3, fineness**2 + 1), *special[special * longest > duration]):
        count = math.ceil(duration / half)
        for pair in pairs[: len(pairs) // 2]:
            yield history(items, np.full(count, half), pair[np.arange(count) % 2]).until(duration)
        ramp = math.ceil(admissible.ramp_time(items) / half)
        for pair in pairs if fineness > 1 and 1 < ramp < count else ():  # a rate limit keeps the wave where it begins
            picks = np.maximum(np.arange(count) - ramp + 1, 0) % 2
            yield history(items, np.full(count, half), pair[picks]).until(duration)
    for count in np.geomspace(3, 40, 2 * fineness**2).astype(int):
        yield history(items, duration * rng.dirichlet(np.ones(count)), _random_levels(items, rng, count))


def _random_levels(items: list[Bounded], rng: np.random.Generator, count: int) -> Array:
    shape = (count, len(items))
    shares = np.where(rng.random(shape) < 0.8, rng.integers(2, size=shape), rng.random((count, 1)))
    return np.asarray([item.low for item in items] + shares * [item.high - item.low for item in items])
