"""The boxes into which thresholds cut the ranges of the disturbances, or of the uncertain parameters.

What acts only while each of several is in its band shows in no change to one of them.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.operating import OperatingPoint

_SCANNED, _MOST = np.linspace(0, 1, 513), 256


def level_bands(point: OperatingPoint) -> Array:
    """Return the disturbances in the middle of each box; NaN for one that no threshold reads."""
    if (gates := point.loop.kinks.on_disturbances) is None:
        return np.zeros((0, len(point.items)))
    low, span = np.array([(item.low, item.high - item.low) for item in point.items]).T
    lines = (np.where(x, low + span * _SCANNED[:, None], point.disturbances) for x in np.eye(len(low), dtype=bool))
    states = np.tile(point.state, (len(_SCANNED), 1))
    return np.asarray(low + span * _middles([gates.many(states, line, point.parameters) for line in lines], _MOST))


def parameter_bands(
    compiled: CompiledProblem, design: Mapping[str, float], start: Scenario, most: int
) -> list[Scenario]:
    """Return the scenario in the middle of each box. A parameter that no threshold reads stays as at the `start`."""
    if (gates := compiled.loop.kinks.on_parameters) is None or not start.position:
        return []
    equations = compiled.loop.equations

    def at(position: Array) -> Scenario:
        return dataclasses.replace(start, position=tuple(position.tolist()))

    def scan(axis: Array) -> Array:
        line = (compiled.parameters(design, at(np.where(axis, share, start.position))) for share in _SCANNED)
        return np.array([gates(equations.guess, equations.nominal_disturbances, p) for p in line])

    boxes = _middles([scan(axis) for axis in np.eye(len(start.position), dtype=bool)], most)
    return [at(np.where(np.isnan(box), start.position, box)) for box in boxes if not np.isnan(box).all()]


def _middles(scans: Sequence[Array], most: int) -> Array:
    """Return the boxes' middles as shares of the ranges, from the thresholds' arguments along each range."""
    middles = []
    for scan in scans:
        values = np.nan_to_num(scan).clip(-1e99, 1e99)
        cells, columns = np.nonzero(np.diff(values > 0, axis=0))
        before, after = values[cells, columns], values[cells + 1, columns]
        edges = np.union1d(_SCANNED[cells] + _SCANNED[1] * before / (before - after), [0, 1])
        middles.append((edges[:-1] + edges[1:]) / 2 if len(edges) > 2 else np.array([np.nan]))
    if math.prod(map(len, middles)) <= most:
        return np.array(list(itertools.product(*middles)))
    rng = np.random.default_rng(0)
    return np.column_stack([rng.choice(x, most) for x in middles])
