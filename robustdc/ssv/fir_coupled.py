"""Worst cases of an FIR model whose coefficients, or whose disturbance samples, cannot move independently.

Here the disturbance samples are one vector `d`, scaled to `|d| <= 1`.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from robustdc._values import Array
from robustdc.errors import InputError, SolverError
from robustdc.lmi.solver import is_negative

MAX_SCALED_SIZE = 800  # coefficients and uncertain channels together
_MAX_CORNERS, _MAX_PROGRAMMES, _MAX_ENTRIES = 4096, 16, 20_000_000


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
        most = min(_MAX_PROGRAMMES if len(self._limited) else _MAX_CORNERS, _MAX_ENTRIES // len(self.h))
        if len(self.axes) or 2**count > most:
            upper, guesses, certificate = self._scaled()
            histories = [self.linear(self.worst_coefficients(guess))[1] for guess in guesses]
            # Under a very tight rate limit the SDP runs out of digits, and a box around the uncertainty does better.
            nominal, _, multipliers = self.linear(self.h)
            if (boxed := nominal + np.abs(self.directions).sum() + np.linalg.norm(self.axes, axis=0).sum()) < upper:
                upper, certificate = boxed, multipliers[None]
        else:  # the output is convex in theta, so a corner is worst
            corners = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
            solved = [self.linear(h) for h in self.h + corners @ self.directions]
            upper, histories = max(x[0] for x in solved), [x[1] for x in solved]
            certificate = np.array([x[2] for x in solved])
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
                f"This structure takes up to {MAX_SCALED_SIZE} coefficients and uncertain directions, not {m + n}."
            )
        rooms = np.maximum(self.rooms[self._limited], 1e-5)  # a wider limit is safe, and keeps the terms in scale
        terms = linalg.block_diag(np.eye(m), np.vstack([np.eye(n), self._changes.toarray() / rooms[:, None]]))
        starts = np.append(np.arange(min(m, len(self.directions) + 2)), np.arange(m, len(terms)))
        constant = np.block([[np.zeros((m, m)), K], [K.T, np.zeros((n, n))]]) / size
        # The start is feasible, since the entries of K sum to one.
        w, spread = _least_sum(constant, terms, starts, np.append(np.full(len(starts) - len(rooms), 2.0), rooms))
        leading = np.linalg.eigh(spread)[1][m:, -3:].T
        return size * float(w.sum()) / 2, np.vstack([-spread[0, m:], leading, -leading]), size * w


def _least_sum(constant: Array, terms: Array, starts: Array, w: Array) -> tuple[Array, Array]:
    """Minimise `sum w` while `constant + terms' diag(w) terms > 0`, by a primal-dual interior-point method.

    The rows of `terms` from each of `starts` share a weight. Return the last weights that passed the check, and the
    dual matrix: it is the relaxation's covariance, whose leading directions are good histories.
    """
    counts = np.diff(starts, append=len(terms))

    def weighted(w: Array) -> Array:
        return np.asarray(terms.T @ (np.repeat(w, counts)[:, None] * terms))

    def longest(matrix: Array, change: Array, vector: Array, step: Array) -> float:
        fastest = linalg.eigh(-change, matrix, eigvals_only=True, check_finite=False)[-1]
        return float(0.9 / max(fastest, (-step / vector).max(), 0.9))

    checked, S, length = w, constant + weighted(w), 1.0
    X, z = np.linalg.inv(S), 1 / w
    for _ in range(60):
        gap = (X * S).sum() + z @ w
        if gap < 1e-6 * w.sum():
            break
        target = gap / (len(S) + len(w)) * max(0.1, 1 - length) ** 1.5
        try:
            inverse = np.linalg.inv(S)
            inner = terms @ inverse @ terms.T
            schur = np.add.reduceat(np.add.reduceat(inner * (terms @ X @ terms.T), starts), starts, axis=1)
            pull = target * (np.add.reduceat(inner.diagonal(), starts) + 1 / w) - 1
            dw = w * np.linalg.solve(schur * np.outer(w, w) + np.diag(z * w), w * pull)
            dS, dz = weighted(dw), (target - z * dw) / w - z
            dX = target * inverse - X - X @ dS @ inverse
            dX = (dX + dX.T) / 2
            primal, dual = longest(S, dS, w, dw), longest(X, dX, z, dz)
        except np.linalg.LinAlgError:  # out of digits
            break
        w, X, z, length = w + primal * dw, X + dual * dX, z + dual * dz, min(primal, dual)
        S = constant + weighted(w)
        if (w > 0).all() and w.sum() < checked.sum() and is_negative(-S):
            checked = w
    return checked, X
