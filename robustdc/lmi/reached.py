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


def worst_vertices(family: SystemSet, score: Callable[[Polytope], float]) -> list[tuple[Polytope, Any]]:
    """Return the few vertices with the highest score, best first, with their labels. A cube is searched by flips."""
    indices = list(family.labels)
    scores = np.array([score(family.member(index)) for index in indices])
    if family.values is None:
        return [(family.member(indices[i]), family.labels[indices[i]]) for i in np.argsort(-scores)[:_REFINED]]
    delta = np.where(np.greater_equal(*scores.reshape(2, -1)), 1.0, -1.0)
    best = score(family.at(delta))
    for _ in range(_SWEEPS):
        before = best
        for flip in 1 - 2 * np.eye(len(delta)):
            if (value := score(family.at(delta * flip))) > best:
                best, delta = value, delta * flip
        if best == before:
            break
    return [(family.at(delta), family.values(delta))]


def unstable_member(family: SystemSet) -> Any:
    """Return the label of a member that is unstable, or within rounding of it, if one is found."""
    slowest = min(family.labels, key=lambda index: family.member(index).decay())
    if not family.member(slowest).is_stable():
        return family.labels[slowest]
    if family.cube:
        vertex, label = worst_vertices(family, lambda system: -system.decay())[0]
        return None if vertex.is_stable() else label
    return None


def reached_gain(family: SystemSet, refine: Callable[[Polytope], float]) -> tuple[float, Any]:
    """Return the largest gain that `refine` finds at the worst vertices, and that vertex's label."""
    candidates = worst_vertices(family, lambda system: rms_gain(system, zooms=0))
    gains = [refine(system) if not system.order or system.decay() > 0 else math.inf for system, _ in candidates]
    return family.polytope.gain * max(gains), candidates[int(np.argmax(gains))][1]


def rms_gain(system: Polytope, zooms: int = 4) -> float:
    """Return the largest frequency response of one system on a grid, which then closes in on its best point."""
    if not system.order:
        return float(np.linalg.norm(system.D[0], 2))
    if not system.decay() > 0:
        return math.inf
    grid, best = _frequencies(system), 0.0 if system.step else float(np.linalg.norm(system.D[0], 2))
    for _ in range(1 + zooms):
        gains = np.linalg.svd(_response(system, grid), compute_uv=False)[:, 0]
        top, best = int(np.argmax(gains)), max(best, float(gains.max()))
        left, right = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
        grid = np.append(np.linspace(left, grid[top], 8, endpoint=False), np.linspace(grid[top], right, 9))
    return best


def peak_output(system: Polytope) -> float:
    """Return a peak of `|y|` that one system reaches under `|d| <= 1`: by a sinusoid, or by switching on a grid."""
    A, B, C, D, step = system.A[0], system.B[0], system.C[0], system.D[0], system.step
    if not system.order:
        return float(np.linalg.norm(D, 2))
    poles, remainder = np.linalg.eigvals(A), np.linalg.solve(A, B)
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
    return float(max(switched, np.linalg.norm(views @ _response(system, _frequencies(system)), axis=2).max()))


def _frequencies(system: Polytope) -> Array:
    poles, step = np.linalg.eigvals(system.A[0]), system.step
    grid = np.geomspace(np.abs(poles).min() / 30, np.abs(poles).max() * 30, 60)
    marks = np.append(np.pi, np.angle(1 + step * poles)) / step if step else poles.imag
    return np.unique(np.abs(np.concatenate([[0], grid, marks])))


def _response(system: Polytope, frequencies: Array) -> Array:
    points = np.expm1(1j * frequencies * system.step) / system.step if system.step else 1j * frequencies
    return np.asarray(
        system.C @ np.linalg.solve(points[:, None, None] * np.eye(system.order) - system.A, system.B) + system.D
    )
