"""Histories from which an attack starts, other than the linear critical profiles."""

from __future__ import annotations

import itertools
import math

import numpy as np

from robustdc._values import Array
from robustdc.envelopes import admissible
from robustdc.model.disturbances import Bounded
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform

_MAX_CORNERS = 8
_MAX_HALF_PERIODS = 400


def corners(items: list[Bounded], rng: np.random.Generator) -> Array:
    """Return the corners of the disturbances' box, or a random choice of opposite pairs if there are many."""
    ends = np.array([[item.low, item.high] for item in items])
    if 2 ** len(items) <= _MAX_CORNERS:
        return np.array(list(itertools.product(*ends)))
    picks = rng.integers(2, size=(_MAX_CORNERS // 2, len(items)))
    return ends[np.arange(len(items)), np.vstack([picks, 1 - picks[::-1]])]


def history(items: list[Bounded], durations: Array, targets: Array) -> Waveform:
    """Return the admissible history that heads for each row of `targets` in turn."""
    times = np.append(0, np.cumsum(durations))
    return Waveform.stack(
        [admissible.follow(*pair) for pair in zip(items, itertools.repeat(times), targets.T)]
    ).merged()


def memory(point: OperatingPoint) -> float:
    """Return a time in which the disturbances can cross their ranges and the loop can then settle."""
    items = point.loop.problem.disturbances.values()
    slowest = max((item.hold or 0) + ((item.high - item.low) / item.rate if item.rate else 0) for item in items)
    return float(point.linear.horizon + slowest)


def long_steps(point: OperatingPoint, rng: np.random.Generator) -> list[Waveform]:
    """Return for each corner a long stay there, followed by a full swing to the opposite corner."""
    items = list(point.loop.problem.disturbances.values())
    levels, stay = corners(items, rng), np.full(2, memory(point))
    return [history(items, stay, np.array(pair)) for pair in zip(levels, levels[::-1], strict=True)]


def staircase(point: OperatingPoint, rng: np.random.Generator) -> Waveform:
    """Return long stays at levels inside the range, where a plant that is not monotone has its extremes."""
    items = list(point.loop.problem.disturbances.values())
    levels = np.column_stack([np.linspace(item.low, item.high, 17)[1:-1] for item in items])
    levels[:, 1:] = rng.permuted(levels[:, 1:], axis=0)
    return history(items, np.full(len(levels), memory(point) / 3), levels)


def square_waves(point: OperatingPoint, rng: np.random.Generator) -> list[Waveform]:
    """Return square waves at the loop's resonances, and sweeps down and up through them.

    A nonlinear resonance moves with the amplitude, so only a sweep stays with it.
    """
    items, poles = list(point.loop.problem.disturbances.values()), point.linear.poles
    ringing = poles[poles.imag > -0.5 * poles.real]
    levels, waves = corners(items, rng), []
    for pole in ringing[np.argsort(ringing.real / ringing.imag)[::-1]][:3]:
        count = min(8 + math.ceil(2 * pole.imag / -pole.real), _MAX_HALF_PERIODS)
        for ratios in (np.ones(count), np.geomspace(0.5, 2, 3 * count), np.geomspace(2, 0.5, 3 * count)):
            first = rng.integers(len(levels))
            pair = np.array([levels[first], levels[-1 - first]])
            waves.append(history(items, math.pi / pole.imag * ratios, pair[np.arange(len(ratios)) % 2]))
    return waves


def random_switching(point: OperatingPoint, rng: np.random.Generator, count: int) -> list[Waveform]:
    """Return histories that switch at random, each on its own band of time scales between the loop's extremes."""
    items, waves = list(point.loop.problem.disturbances.values()), []
    shortest = max(point.linear.quickest, min(item.hold or 0 for item in items))
    for scale in np.geomspace(shortest, max(shortest, memory(point) / 12), count):
        shares = np.where(
            rng.random((24, len(items))) < 0.8, rng.integers(2, size=(24, len(items))), rng.random((24, 1))
        )
        targets = [item.low for item in items] + shares * [item.high - item.low for item in items]
        waves.append(history(items, scale * np.exp(rng.normal(size=24)), targets))
    return waves
