"""Worst cases of an FIR model whose coefficients, or whose disturbance samples, cannot move independently.

Here the disturbance samples are one vector `d`, scaled to `|d| <= 1`.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from robustdc._values import Array
from robustdc.errors import InputError, SolverError
from robustdc.lmi.solver import is_negative

MAX_SCALED_SIZE = 800  # coefficients and uncertain channels together
_MAX_CORNERS, _MAX_PROGRAMMES = 4096, 16


@dataclass(frozen=True, eq=False)
class CoupledFIR:
    """`y = (h + theta @ directions + z @ axes) @ d + widths @ |d|`, with `|theta| <= 1` each and `|z| <= 1` in norm.

    Sample `i` lies within `rooms[i]` of sample `i + 1`, where that is below 2.
    """

    h: Array
    widths: Array
    directions: Array
    axes: Array
    rooms: Array

    @property
    def _limited(self) -> Array:
        return np.flatnonzero(self.rooms < 2)

    @property
    def _changes(self) -> sparse.csr_array:
        n = len(self.h)
        return sparse.csr_array(sparse.eye_array(n) - sparse.eye_array(n, k=1))[self._limited]

    def value(self, d: Array) -> float:
        """Return the largest output under one history."""
        return float(self.worst_coefficients(d) @ d)

    def worst_coefficients(self, d: Array) -> Array:
        """Return the coefficients that are worst for one history."""
        z = self.axes @ d
        moved = np.sign(self.directions @ d) @ self.directions + z / (np.linalg.norm(z) or 1.0) @ self.axes
        return np.asarray(self.h + np.sign(d) * self.widths + moved)

    def linear(self, h: Array) -> tuple[float, Array, Array]:
        """Maximise `h @ d`. Return a bound, a history that is admissible, and the multipliers that give the bound.

        For any multipliers `m` of the rate limits, `h @ d <= sum |h - changes' m| + rooms @ |m|`. So the bound holds
        whatever the linear programme did.
        """
        limited, size = self._limited, np.abs(h).max()
        d, multipliers = np.where(h < 0, -1.0, 1.0), np.zeros(len(h))
        if not len(limited):
            return float(np.abs(h).sum()), d, multipliers
        changes, rooms = self._changes, self.rooms[limited]
        found = optimize.linprog(
            -h / (size or 1.0),
            sparse.vstack([changes, -changes]),
            np.tile(rooms, 2),
            bounds=(-1, 1),
            options={"maxiter": 100 * len(h)},
        )
        if found.status:
            raise SolverError(f"The linear programme for a rate-limited disturbance failed: {found.message}")
        multipliers[limited] = size * np.diff(found.ineqlin.marginals.reshape(2, -1), axis=0)[0]
        d = found.x.clip(-1, 1)
        for i in limited[::-1]:  # remove the solver's tolerance
            d[i] = min(max(d[i], d[i + 1] - self.rooms[i]), d[i + 1] + self.rooms[i])
        bound = np.abs(h - changes.T @ multipliers[limited]).sum() + rooms @ np.abs(multipliers[limited])
        return float(bound), d, multipliers

    def solve(self) -> tuple[float, Array, Array]:
        """Return an upper bound, the worst history found, and the bound's certificate."""
        count = len(self.directions)
        if len(self.axes) or 2**count > (_MAX_PROGRAMMES if len(self._limited) else _MAX_CORNERS):
            upper, guesses, certificate = self._scaled()
            histories = [self.linear(self.worst_coefficients(guess))[1] for guess in guesses]
        else:  # the output is convex in theta, so a corner is worst
            corners = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
            bounds, histories, multipliers = map(
                list, zip(*map(self.linear, self.h + corners @ self.directions), strict=True)
            )
            upper, certificate = max(bounds), np.array(multipliers)
        d = max(histories, key=self.value)
        for _ in range(20 if len(self.axes) or self.widths.any() or count else 0):
            better = self.linear(self.worst_coefficients(d))[1]
            if not self.value(better) > self.value(d) * (1 + 1e-9):
                break
            d = better
        return (upper + float(self.widths.sum())) * (1 + 1e-12), d, certificate

    def _scaled(self) -> tuple[float, Array, Array]:
        """The skewed-mu bound, with one scaling `w` for each block and each limit on `d`.

        With `y = u' K d` and `u = (1, theta, z)`: if `[[L, K], [K', T]] > 0`, where `u' L u + d' T d` is the sum of
        the limited quantities squared, each times its `w`, then `2 y <= sum w`.
        """
        K = np.vstack([self.h, self.directions, self.axes])
        size, (m, n) = float(np.abs(K).sum()), K.shape
        if m + n > MAX_SCALED_SIZE:
            raise InputError(
                f"This structure takes up to {MAX_SCALED_SIZE} coefficients and uncertain directions together, not {m + n}."
            )
        rooms = np.maximum(self.rooms[self._limited], 1e-5)  # a wider limit is safe, and keeps the terms in scale
        terms = linalg.block_diag(np.eye(m), np.vstack([np.eye(n), self._changes.toarray() / rooms[:, None]]))
        starts = np.append(np.arange(min(m, len(self.directions) + 2)), np.arange(m, len(terms)))
        counts = np.diff(starts, append=len(terms))
        constant = np.block([[np.zeros((m, m)), K], [K.T, np.zeros((n, n))]]) / size

        def matrix(w: Array) -> Array:
            return np.asarray(constant + terms.T @ (np.repeat(w, counts)[:, None] * terms))

        w = checked = np.full(len(starts), 2.0)
        for weight in 10.0 ** np.arange(12):
            for _ in range(40):
                try:
                    root = linalg.solve_triangular(np.linalg.cholesky(matrix(w)), terms.T, lower=True)
                    inner = root.T @ root
                    slope = w * (weight - np.add.reduceat(inner.diagonal(), starts)) - 1
                    curvature = np.add.reduceat(np.add.reduceat(inner**2, starts), starts, axis=1) * np.outer(w, w)
                    step = -np.linalg.solve(curvature + np.eye(len(w)), slope)
                except np.linalg.LinAlgError:
                    break
                decrement = math.sqrt(max(-slope @ step, 0.0))
                w = w * (1 + step / (1 + decrement))  # a damped step on a self-concordant barrier stays feasible
                if decrement < 0.5:
                    break
            if not ((w > 0).all() and is_negative(-matrix(w))):
                break
            checked = w
            if (m + n + len(w)) / weight < 1e-5 * w.sum():
                break
        # The inverse is the relaxation's covariance of (u, d); its leading directions are good histories.
        spread = np.linalg.inv(matrix(checked))
        leading = np.linalg.eigh(spread)[1][m:, -3:].T
        return size * float(checked.sum()) / 2, np.vstack([-spread[0, m:], leading, -leading]), size * checked
