"""Lower bounds: the worst vertex that can be found, and a gain that it reaches."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.lmi.affine import SystemSet
from robustdc.lmi.polytope import Polytope

_SWEEPS, _REFINED = 6, 3
#: Vertices are scored together while their number times the cube of their order is below this, for memory's sake.
_BATCHED = 10_000
_SPREAD, _ZOOM = np.linspace(0, 1, 60), np.linspace(0, 1, 9)


def worst_vertices(family: SystemSet, score: Callable[[Polytope], Array]) -> list[tuple[Polytope, Any]]:
    """Return the few vertices with the highest score, best first, with their labels. A cube is searched by flips.

    `score` gives a number for each vertex of a polytope.
    """
    indices = list(family.labels)
    batch = max(1, _BATCHED // (1 + family.polytope.order) ** 3)
    scores = np.concatenate([score(family.members(indices[i : i + batch])) for i in range(0, len(indices), batch)])
    if family.values is None:
        return [(family.member(indices[i]), family.labels[indices[i]]) for i in np.argsort(-scores)[:_REFINED]]
    delta = np.where(np.greater_equal(*scores.reshape(2, -1)), 1.0, -1.0)
    best = score(family.at(delta))[0]
    for _ in range(_SWEEPS):
        before = best
        for flip in 1 - 2 * np.eye(len(delta)):
            if (value := score(family.at(delta * flip))[0]) > best:
                best, delta = value, delta * flip
        if best == before:
            break
    return [(family.at(delta), family.values(delta))]


def unstable_member(family: SystemSet) -> Any:
    """Return the label of a member that is unstable, or within rounding of it, if one is found."""
    slowest = min(family.labels, key=family.polytope.decays.__getitem__)
    if not family.member(slowest).is_stable():
        return family.labels[slowest]
    if family.cube:
        vertex, label = worst_vertices(family, lambda systems: -systems.decays)[0]
        return None if vertex.is_stable() else label
    return None


def reached_gain(family: SystemSet, refine: Callable[[Polytope], float]) -> tuple[float, Any]:
    """Return the largest gain that `refine` finds at the worst vertices, and that vertex's label."""
    candidates = worst_vertices(family, lambda systems: _largest_responses(systems, zooms=0))
    gains = [refine(system) if not system.order or system.decay() > 0 else math.inf for system, _ in candidates]
    return family.polytope.gain * max(gains), candidates[int(np.argmax(gains))][1]


def rms_gain(system: Polytope) -> float:
    """Return the largest frequency response of one system on a grid, which then closes in on its best point."""
    return float(_largest_responses(system, zooms=4)[0])


def _largest_responses(systems: Polytope, zooms: int) -> Array:
    if not systems.order:
        return _largest_singular_values(systems.D)
    if not systems.decay() > 0:
        return np.where(systems.decays > 0, 0.0, math.inf)
    grid, each = _frequencies(systems), np.arange(len(systems.A))
    best = _largest_singular_values(systems.D) * (not systems.step)
    for _ in range(1 + zooms):
        gains = _largest_singular_values(_response(systems, grid))
        middle, best = grid[each, gains.argmax(axis=1)][:, None], np.maximum(best, gains.max(axis=1))
        left = np.where(grid < middle, grid, grid[:, :1]).max(axis=1, keepdims=True)
        right = np.where(grid > middle, grid, grid[:, -1:]).min(axis=1, keepdims=True)
        grid = np.hstack([left + (middle - left) * _ZOOM[:-1], middle + (right - middle) * _ZOOM])
    return best


def _largest_singular_values(matrices: Array) -> Array:
    if min(matrices.shape[-2:]) == 1:
        return np.asarray(np.sqrt((np.abs(matrices) ** 2).sum(axis=(-2, -1))))
    return np.asarray(np.linalg.svd(matrices, compute_uv=False)[..., 0])


def peak_output(system: Polytope) -> float:
    """Return a peak of `|y|` that one system reaches under `|d| <= 1`: by a sinusoid, or by switching on a grid."""
    A, B, C, D, step = system.A[0], system.B[0], system.C[0], system.D[0], system.step
    if not system.order:
        return float(np.linalg.norm(D, 2))
    poles, remainder = system.poles[0], np.linalg.solve(A, B)
    stride = max(1, int(0.05 / np.abs(poles).max() / step)) * step if step else 0.05 / np.abs(poles).max()
    carry = (
        np.linalg.matrix_power(np.eye(len(A)) + step * A, round(stride / step))
        if step
        else scipy.linalg.expm(stride * A)
    )
    pulses, time = [D[None]], 0.0
    for _ in range(30):  # 255 cells at a time, each time of twice the length
        states, power = remainder[None], carry
        for _ in range(8):
            states, power = np.concatenate([states, power @ states]), power @ power
        pulses.append(C @ np.diff(states, axis=0))
        remainder, carry, time, stride = states[-1], carry @ carry, time + 255 * stride, 2 * stride
        if time * system.decay() > 30:
            break
    moves = np.concatenate(pulses)
    views = np.vstack([np.eye(len(C)), np.linalg.eigh((moves @ moves.mT).sum(axis=0))[1][:, -1]])
    switched = np.linalg.norm(views @ moves, axis=2).sum(axis=0).max()
    return float(max(switched, np.linalg.norm(views @ _response(system, _frequencies(system))[0], axis=2).max()))


def _frequencies(systems: Polytope) -> Array:
    """Return a rising grid for each vertex."""
    poles, step = systems.poles, systems.step
    low, high = np.abs(poles).min(axis=1, keepdims=True) / 30, np.abs(poles).max(axis=1, keepdims=True) * 30
    marks = [0 * low + np.pi / step, np.angle(1 + step * poles) / step] if step else [poles.imag]
    return np.sort(np.abs(np.hstack([0 * low, low * (high / low) ** _SPREAD, *marks])), axis=1)


def _response(systems: Polytope, frequencies: Array) -> Array:
    """Return the transfer matrices, shaped (vertices, frequencies, outputs, inputs)."""
    points = np.expm1(1j * frequencies * systems.step) / systems.step if systems.step else 1j * frequencies
    A, B, C, D = (matrix[:, None] for matrix in (systems.A, systems.B, systems.C, systems.D))
    return np.asarray(C @ np.linalg.solve(points[..., None, None] * np.eye(systems.order) - A, B) + D)
