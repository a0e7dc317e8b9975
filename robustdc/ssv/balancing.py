"""Diagonal scalings: they take the units out of a problem, and for most complex structures they solve it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from robustdc._values import Array
from robustdc.ssv.blocks import Structure
from robustdc.ssv.scalings import Proof, adjoint


class Balanced(NamedTuple):
    """`M` is the original with rows times `scale`, columns over it, and the scaled rows over `gain`."""

    M: Array
    scale: Array
    gain: float

    def original(self, structure: Structure, D: Array, G: Array) -> tuple[Array, Array]:
        """Return scalings of the balanced problem as scalings of the original."""
        outer, gains = np.outer(self.scale, self.scale), structure.weights(self.gain)[:, None]
        if structure.fixed:
            return D * outer / gains**2, G * outer / gains
        return D * outer, G * outer * self.gain

    def scalings(self, structure: Structure, proof: Proof) -> tuple[Array, Array]:
        """Undo `original`."""
        ones = np.ones_like(proof.D.real)
        for_d, for_g = self.original(structure, ones, ones)
        return proof.D / for_d, proof.G / for_g


def balance(M: Array, structure: Structure) -> Balanced:
    """Balance a stack of matrices by Osborne's iteration, and bring its bound near one."""
    starts, sizes = structure.group_starts, np.abs(M).max(axis=0)
    sizes = np.maximum.reduceat(np.maximum.reduceat(sizes, starts, axis=0), starts, axis=1)
    scaled = structure.scaled[starts]
    gain = _rough_gain(sizes, int((~scaled).sum()))
    squares, scale = (sizes / np.where(scaled, gain, 1.0)[:, None]) ** 2, np.ones(len(starts))
    np.fill_diagonal(squares, 0)
    for _ in range(200):
        # The floor stops a one-way coupling, which could be scaled away without end, once it no longer matters.
        change = ((scale @ squares / scale + 1e-3) / (squares @ (1 / scale) * scale + 1e-3)) ** 0.3
        scale *= change
        if np.abs(change - 1).max() < 0.01:
            break
    scale = np.sqrt(scale)[structure.group]
    M = M * (scale / structure.weights(gain))[:, None] / scale
    if not structure.fixed and (norm := float(np.linalg.svd(M, compute_uv=False).max())):
        M, gain = M / norm, gain * norm
    return Balanced(M, scale, gain)


def _rough_gain(sizes: Array, f: int) -> float:
    """Estimate the bound from the sizes of the entries, by a Perron root, which no diagonal scaling changes."""
    through = sizes[f:, f:]
    if f:
        loop = sizes[:f, :f] / max(1.0, 2 * np.abs(np.linalg.eigvals(sizes[:f, :f])).max())
        through = through + sizes[f:, :f] @ np.abs(np.linalg.solve(np.eye(f) - loop, sizes[:f, f:]))
    return float(np.abs(np.linalg.eigvals(through)).max() or through.max() or 1.0)


def descend(M: Array, structure: Structure) -> tuple[Array, bool]:
    """Minimise the largest singular value of a balanced matrix over diagonal scalings, by quasi-Newton steps in log D.

    Return `D`, and whether the slope vanished: the function is convex in log D, so that is then its minimum.
    """
    group, starts = structure.group, structure.group_starts

    def log_norm(x: Array) -> tuple[float, Array]:
        scale = np.exp(x)[group]
        scaled = M * scale[:, None] / scale
        values, vectors = np.linalg.eigh(adjoint(scaled) @ scaled)
        right, square = vectors[:, -1], max(values[-1], 1e-300)
        return math.log(square) / 2, np.add.reduceat(np.abs(scaled @ right) ** 2 / square - np.abs(right) ** 2, starts)

    options = {"maxfun": 40, "maxls": 8, "ftol": 1e-15, "gtol": 1e-7}
    bounds = optimize.Bounds(-12.0, 12.0)
    found = optimize.minimize(
        log_norm, np.zeros(len(starts)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.diag(np.exp(2 * found.x)[group] + 0j), bool(np.abs(found.jac).max() < 1e-6)
