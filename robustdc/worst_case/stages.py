"""Dynamic programming over a finite run, on a sample of the states that are reachable at each stage.

A total that a loop with a clip builds up has many local maxima, each with its own order of swings. So every kept
state is taken to each corner for one stage, and those that then lie furthest out in random directions are kept.
"""

from __future__ import annotations

import math

import numpy as np

from robustdc._values import Array
from robustdc.simulation.runs import LOOSE, simulate_each
from robustdc.simulation.waveform import Waveform
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.whole_runs import RunScore

_STAGES, _RUNS = 140, 1200  # and the runs in each
_RANK, _DIRECTIONS = 8, 4  # principal directions of the states; random ones for each state that is kept
_CORNERS, _BEST = 8, 3


def staged_histories(score: RunScore, duration: float, rng: np.random.Generator) -> list[Waveform]:
    """Return the few histories between corners that seem best for a score. There are none under a rate limit.

    Raises `DivergenceError` for one that the plant does not survive.
    """
    point, averaged = score.point, score.spec.averaged
    unit = admissible.common_unit(point.items, point.loop.cycle or 0.0)
    if unit is None or any(item.rate for item in point.items):
        return []
    stride, corners = admissible.in_step(duration / _STAGES, unit), excitations.corners(point.items, rng, _CORNERS)
    times = np.append(stride * np.arange(math.ceil(duration / stride - 1e-9)), duration)
    states, means, paths = point.state[None], np.zeros((1, len(point.nominal))), np.zeros((1, 0), int)
    for stage in range(len(times) - 1):
        kept = _outermost(np.hstack([states, means[:, averaged]]), _RUNS // len(corners), rng)
        parents, moves = kept.repeat(len(corners)), np.tile(np.arange(len(corners)), len(kept))
        levels = corners[moves, None].repeat(2, axis=1)
        instants, ends, signals = simulate_each(point, times[stage : stage + 2], levels, LOOSE, states[parents])
        sound = ~np.isnan(ends[:, -1, 0])
        for index in np.flatnonzero(~sound)[:1]:  # raises if the whole history breaks down too
            score(Waveform.steps(times[: stage + 2], corners[[*paths[parents[index]], moves[index]]]).until(duration))
        if not sound.any():
            return []
        means = (means[parents] + np.diff(instants) @ signals / duration)[sound]
        states, last, paths = ends[sound, -1], signals[sound, -1], np.column_stack([paths[parents], moves])[sound]
    values = np.array([score.of({"mean": mean, "end": end}) for mean, end in zip(means, last, strict=True)])
    return [Waveform.steps(times, corners[path]).merged() for path in paths[np.argsort(-values)[:_BEST]]]


def _outermost(points: Array, most: int, rng: np.random.Generator) -> Array:
    """Return the indices of so many points at most, on the edge of their cloud."""
    if len(points) <= most:
        return np.arange(len(points))
    whitened, sizes, _ = np.linalg.svd((points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300), False)
    whitened = whitened[:, : np.clip((sizes > 1e-6 * sizes[0]).sum(), 1, _RANK)].astype(np.float32)
    reach = rng.standard_normal((_DIRECTIONS * most, whitened.shape[1]), np.float32) @ whitened.T
    return np.array(list(dict.fromkeys(reach.argmax(axis=1).tolist()))[:most])
