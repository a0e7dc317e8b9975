"""Waves about the levels at which the plant reads a rate-limited disturbance through a kink, as in a cam's table.

Such a disturbance cannot be everywhere in its range at once. It does most where the curve is steep, and an ascent does
not move a whole wave there.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import excitations

_LEVELS, _MOST_KINKS, _MOST_HALVES = 1025, 8, 2000
_WIDTHS = np.array([0.01, 0.05])  # to either side of a kink, as shares of the range


def waves_about_kinks(point: OperatingPoint, duration: float) -> Iterator[Waveform]:
    """Yield for each disturbance a ramp to each kink, or to the stretch between two, and then a wave there."""
    arguments, items = point.loop.kinks.arguments, point.items
    for channel, item in enumerate(items):
        if not (arguments and item.rate):
            continue
        own, span = np.arange(len(items)) == channel, item.high - item.low
        levels = np.linspace(item.low, item.high, _LEVELS)
        states, held = np.tile(point.state, (_LEVELS, 1)), np.where(own, levels[:, None], point.disturbances)
        signs = arguments.many(states, held, point.parameters) > 0
        kinks = levels[1:-2][(signs[1:-2] != signs[2:-1]).any(axis=1)]
        kinks = kinks[:: math.ceil(len(kinks) / _MOST_KINKS) or 1]
        around = [(x - width, x + width) for x in kinks for width in span * _WIDTHS]
        for low, high in np.clip([*itertools.pairwise(kinks), *around], item.low, item.high):
            half = max((high - low) / item.rate, item.hold or 0, duration / _MOST_HALVES)
            count, ramp = math.ceil(duration / half), math.ceil(abs(low - item.nominal) / item.rate / half)
            targets = np.where(np.maximum(np.arange(count) - ramp + 1, 0) % 2, high, low)
            wave = np.where(own, targets[:, None], point.disturbances)
            yield excitations.history(items, np.full(count, half), wave).until(duration)
