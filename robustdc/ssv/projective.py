"""Scalings for many bands at once, by the projective method. What it returns are proposals, which the caller checks.

Nemirovskii and Gahinet, "The projective method for solving linear matrix inequalities" (1994). The inequalities are
`F(x) = U* P(x) U > 0` with `U = [M; I]`, and are homogeneous in the scalings `x`. Each step projects the identity onto
the matrices `R* F(x) R`. If the projection is positive, `x` is feasible. If it lies below the identity, nothing is.
Otherwise the metric `R` moves. The steps do not depend on units, and lead to an analytic centre, where the scalings
have the most room between the frequencies at which they were found.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from robustdc._values import Array
from robustdc.lmi.polytope import EPS
from robustdc.ssv.blocks import BlockStructure
from robustdc.ssv.scalings import ScalingBasis, adjoint, traces

_STEPS = 40
#: The projection is near enough to the centre once its least eigenvalue is above this.
_CENTRED = 0.5
#: The steps that are tried, as shares of the longest one that keeps the metric positive.
_LENGTHS = np.array([0.03, 0.15, 0.4, 0.65, 0.85, 0.95])
#: The first steps act as if the response had only this accuracy, which improves by the second factor at each step. So
#: extreme scalings, which are hard to check, appear only where they are needed.
_FIRST_NOISE, _NOISE_DECAY = 1e-6, 0.3
#: Up to this size the projection is made by QR. The normal equations are quicker beyond it, but lose twice the digits.
_MAX_QR_SIZE = 12
_MAX_ENTRIES = 4_000_000  # in the arrays of one batch


class Projective:
    """Finds scalings of one structure that hold at a given level."""

    def __init__(self, structure: BlockStructure) -> None:
        self.structure, self.basis = structure, ScalingBasis(structure)
        rows, columns, values, _ = self._middle = self.basis.middle()
        size = 2 * structure.size
        places = (rows * size + columns, np.repeat(self.basis.index, 2))
        self._to_middle = sparse.csr_array((values + 0j, places), (size**2, self.basis.count))

    def __call__(self, M: Array, error: Array, mix: Array, levels: Array) -> tuple[Array, Array, Array]:
        """Return for each problem whether scalings were found, and `D` and `G` at each of its ends.

        `M` and the rounding `error` in it are shaped (problems, samples, n, n). The scalings at a sample are those at
        the ends, weighted by `mix`, which is shaped (problems, samples, ends). Each problem has one of the `levels`.
        """
        (count, samples, ends), n = mix.shape, self.structure.size
        weights, entries = self.structure.weights(levels[:, None])[:, None, :, None], len(self._middle[0])
        batch = 1 + _MAX_ENTRIES // ((samples + ends) * entries * (n**2 if n <= _MAX_QR_SIZE else entries))
        with np.errstate(all="ignore"):  # a problem that overflows is dropped as unsolved
            x = np.concatenate(
                [
                    self._solve(M[some] / weights[some], error[some] / weights[some], mix[some])
                    for some in (slice(first, first + batch) for first in range(0, count, batch))
                ]
            )
        P = self._matrices(x)
        return np.asarray(x.any(axis=(1, 2))), P[..., n:, n:] / weights**2, -1j * P[..., :n, n:] / weights

    def _matrices(self, x: Array) -> Array:
        size = 2 * self.structure.size
        return np.asarray((self._to_middle @ x.reshape(-1, x.shape[-1]).T).T.reshape(*x.shape[:-1], size, size))

    def _solve(self, M: Array, error: Array, mix: Array) -> Array:
        """Return the coordinates of the scalings at the ends for the level one; zeros where none were found."""
        (count, _, ends), n = mix.shape, self.structure.size
        scale, sizes = self._first_metric(np.abs(M) + error)
        # That D is positive is the inequality for M = 0, at each end.
        R = np.concatenate([scale / sizes, scale[:, [0, -1][:ends]]], axis=1)[..., None] * np.eye(n) + 0j
        mix = np.concatenate([mix, np.broadcast_to(np.eye(ends), (count, ends, ends))], axis=1)
        U, noise = np.zeros((*mix.shape[:2], 2 * n, n), complex), np.zeros((*mix.shape[:2], 2 * n, n))
        U[:, :-ends, :n], U[:, :, n:], noise[:, :-ends, :n] = M, np.eye(n), error
        noise, floor = noise + (8 + n) * EPS * np.abs(U), np.full(count, _FIRST_NOISE)
        found, active = np.zeros((count, ends, self.basis.count)), np.arange(count)
        for _ in range(_STEPS):
            W = U @ R
            x = self._project(W, (noise + floor[:, None, None, None] * np.abs(U)) @ np.abs(R), mix)
            projection = adjoint(W) @ self._matrices(mix @ x) @ W
            projection[~np.isfinite(projection).all(axis=(1, 2, 3))] = 0
            values, vectors = np.linalg.eigh(projection)
            least, excess = values.min(axis=(1, 2)), values.max(axis=(1, 2)) - 1
            found[active[least > 0]] = x[least > 0]
            stuck = excess <= 1e-9
            if not (going := (least < _CENTRED) & ~(stuck & (floor == 0))).any():
                break
            floor = (_NOISE_DECAY * floor * ~stuck)[going]
            active, U, noise, mix, R = active[going], U[going], noise[going], mix[going], R[going]
            lengths = _LENGTHS * (~stuck / np.maximum(excess, 1e-4))[going, None]
            factors = 1 + lengths[:, :, None, None] * (1 - values[going, None])
            best = factors[np.arange(len(active)), np.log(factors).sum(axis=(2, 3)).argmax(axis=1)]
            R = R @ vectors[going] * np.sqrt(best)[:, :, None]
        return found

    def _first_metric(self, sizes: Array) -> tuple[Array, Array]:
        """Return one over the root of a diagonal `D` that balances each matrix, and the sizes of its columns then."""
        starts, group = self.structure.group_starts, self.structure.group
        squares = np.add.reduceat(np.add.reduceat(np.minimum(sizes, 1e100) ** 2, starts, axis=-1), starts, axis=-2)
        links, D = squares * (1 - np.eye(len(starts))), np.ones((*squares.shape[:-1], 1))
        for _ in range(40):  # Osborne's iteration; the floor stops it where a coupling is negligible
            change = (links.mT @ D / D + 0.1) / (links @ (1 / D) * D + 0.1)
            D *= change**0.35
            if change.min() > 0.2 and change.max() < 5:
                break
        D /= np.exp(np.log(D).mean(axis=-2, keepdims=True))
        return D[..., group, 0] ** -0.5, np.sqrt(1 + squares.mT @ D / D)[..., group, 0]

    def _project(self, W: Array, noise: Array, mix: Array) -> Array:
        """Return the `x` that brings `W* P(x) W` nearest to the identity at all samples.

        Each coordinate also pays for the rounding that it magnifies, so that no use is made of digits that are noise.
        """
        (count, _, ends), n, (rows, columns, values, starts) = mix.shape, self.structure.size, self._middle
        sizes, noise = np.linalg.norm(W, axis=-1), np.linalg.norm(noise, axis=-1)
        penalty = np.add.reduceat(sizes[..., rows] * noise[..., columns], starts, axis=-1)
        penalty = 4 * (mix[..., None] * penalty[:, :, None]).max(axis=1).reshape(count, -1) + 1e-300
        size = penalty.shape[1]
        if n <= _MAX_QR_SIZE:
            terms = (W[:, :, rows].conj() * values[:, None])[..., None] * W[:, :, columns, None]
            # The real plus the imaginary part of a Hermitian matrix has the same norm.
            terms = np.add.reduceat(terms.real + terms.imag, starts, axis=2)
            stacked = np.zeros((count, size + 1, mix.shape[1] * n**2 + size))
            stacked[:, :-1, :-size] = np.einsum("pke,pkvij->pevkij", mix, terms).reshape(count, size, -1)
            stacked[:, -1, :-size] = np.tile(np.eye(n).ravel(), mix.shape[1])
            stacked[:, np.arange(size), np.arange(-size, 0)] = penalty
            triangle = np.asarray(np.linalg.qr(stacked.mT, mode="r"))
            return np.linalg.solve(triangle[:, :-1, :-1], triangle[:, :-1, -1:]).reshape(count, ends, -1)
        first, second = traces(W @ adjoint(W), rows, columns, values, starts)
        normal = np.einsum("pke,pkf,pkvw->pevfw", mix, mix, second, optimize=True).reshape(count, size, size)
        scale = 1 / np.sqrt(np.abs(np.diagonal(normal, axis1=1, axis2=2)) + penalty**2 + 1e-300)[..., None]
        normal = normal * scale * scale.mT + ((penalty[..., None] * scale) ** 2 + 1e-14) * np.eye(size)
        return (scale * np.linalg.solve(normal, scale * (mix.mT @ first).reshape(scale.shape))).reshape(count, ends, -1)
