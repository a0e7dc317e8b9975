"""Where an untraced model bends, found by calling it, since its kinks cannot be read."""

from __future__ import annotations

import contextlib

import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError, SimulationError
from robustdc.simulation.extremes import HIGH
from robustdc.simulation.functions import Plain
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.settings import settings_for

#: A model bends abruptly where it does so this many times as much as at the median of the probes.
_ABRUPT = 30
_MOST = 3  # of each kind of direction
_BEYOND = 1.6  # times the edge


def probed_profiles(point: OperatingPoint, rng: np.random.Generator) -> list[Waveform]:
    """Return critical profiles towards the places where the model bends.

    It is called at the edge of what its linearisation reaches, in random blends of a few states. A threshold on many
    states is met only beyond that edge, and there the change in the model's slope shows which way it lies.
    """
    loop, n, count = point.loop, len(point.state), settings_for(point.loop).probes
    plain = [function for function in (loop.flow, loop.signals, *loop.jumps) if isinstance(function, Plain)]
    if not (plain and count and point.linear.resolved):
        return []
    ranks = rng.random((count, n)).argsort(axis=1)
    blends = rng.normal(size=(count, n)) * (ranks <= rng.integers(3, size=(count, 1))) / point.scale
    directions = [blends[probe] for probe in _bends(point, plain, _edge(point, blends))]
    beyond = _BEYOND * _edge(point, rng.normal(size=(count // 3, n)) / point.scale)
    for probe, output in _bends(point, plain, beyond).items():
        with contextlib.suppress(ModelError, SimulationError):  # it need not be defined so far out
            inside, outside = (_slopes(point, plain, share * beyond[probe])[output] for share in (0.6, 1.0))
            if np.isfinite(along := (outside - inside) @ beyond[probe]) and along:
                directions.append((outside - inside) / along)
    if not directions:
        return []
    worst = LinearWorstCase(point.watching(directions @ np.eye(n, len(point.sizes))), np.arange(len(directions)))
    return [worst.profile(HIGH, index) for index in range(len(directions))]


def _edge(point: OperatingPoint, blends: Array) -> Array:
    """Return the deviations of the states at which the linearisation takes each blend of them furthest."""
    lags, n, edge = point.linear.lags, len(point.state), np.zeros_like(blends)
    weights = np.diff(point.watching(np.eye(n, len(point.sizes))).linear.step_response(lags, np.arange(n)), axis=0)
    for item, pulses in zip(point.items, weights.transpose(2, 0, 1), strict=True):
        for part in np.array_split(np.arange(len(blends)), 1 + len(lags) // 500):
            edge[part] += (np.where(blends[part] @ pulses.T > 0, item.high, item.low) - item.nominal) @ pulses
    return edge


def _bends(point: OperatingPoint, functions: list[Plain], deviations: Array) -> dict[int, int]:
    """Return the rows of `deviations` near which the functions bend most abruptly, each with the output that does."""
    near, middle, far = (
        np.hstack([_where_defined(point, function, share * deviations) for function in functions])
        for share in (0.6, 0.8, 1.0)
    )
    bends = np.nan_to_num(np.abs(far - 2 * middle + near), posinf=0)
    rarity = bends / (np.median(bends, axis=0) + 1e-3 * np.median(np.nan_to_num(np.abs(far - near)), axis=0) + 1e-300)
    outputs = np.argsort(-rarity.max(axis=0))[: min((rarity.max(axis=0) > _ABRUPT).sum(), _MOST)]
    return {int(rarity[:, output].argmax()): output for output in outputs.tolist()}


def _where_defined(point: OperatingPoint, function: Plain, deviations: Array) -> Array:
    """Return a function's values, with NaN where it raises. The plant may never get to a state that is probed."""
    values = np.full((len(deviations), function.size), np.nan)
    for row, state in zip(values, point.state + deviations, strict=True):
        with contextlib.suppress(ModelError, SimulationError):
            row[:] = function(state, point.disturbances, point.parameters)
    return values


def _slopes(point: OperatingPoint, functions: list[Plain], deviation: Array) -> Array:
    at = point.state + deviation, point.disturbances, point.parameters, point.sizes
    return np.vstack([function.linearise(*at)[1][:, : len(deviation)] for function in functions])
