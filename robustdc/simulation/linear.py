"""The linearised loop: its modes, its step response on any grid, and a bound on the rest of that response."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from robustdc._values import Array

#: A response is followed until each mode has decayed by exp(-DECAY).
DECAY = 12.0
#: The most cells that a grid spends on oscillation.
MAX_CELLS = 60_000
_GROWTH = 0.15
_PHASE = 0.4  # radians in one cell
_GONE = 36.0  # a mode that has decayed by exp(-_GONE) is below rounding
_BLOCK = 256
_SHARES = np.linspace(0, 1, 200)


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """`dx/dt = A x + B d` and `y = C x + D d`, in deviations from it and with balanced states.

    With a `period`, `A` and `B` instead step over one period with `d` held, and `y` is read at the end of that step.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    period: float

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eig(self.A)
        return values.astype(complex), vectors

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues, as rates in continuous time."""
        values = self._eigen[0]
        return np.log(np.where(np.abs(values) < 1e-13, 1e-13, values)) / self.period if self.period else values

    @property
    def growth(self) -> float:
        """The largest real part among the poles."""
        return float(self.poles.real.max())

    @property
    def damping(self) -> float:
        """The least damping ratio among the poles; below zero if one is unstable."""
        return float((-self.poles.real / (np.abs(self.poles) + 1e-300)).min())

    @cached_property
    def _modal(self) -> tuple[Array, Array] | None:
        """The step response's modes as seen by the signals and as driven; None if the eigenvectors nearly coincide."""
        values, vectors = self._eigen
        try:
            inverse = np.linalg.inv(vectors)
        except np.linalg.LinAlgError:
            return None
        if not np.abs(inverse).max() < 1e6:
            return None
        return self.C @ vectors, inverse @ self.B / (values - bool(self.period))[:, None]

    @cached_property
    def _lifetimes(self) -> Array:
        # A chain of lags takes about the sum of its time constants to answer at all. An unstable mode gets the time
        # in which it grows as much.
        rates = np.maximum(np.abs(self.poles.real), 1e-12 * np.abs(self.poles).max() + 1e-300)
        return np.asarray(
            (DECAY + (0 if self._modal else 2 * np.minimum(rates[:, None] / rates, 1).sum(axis=1))) / rates
        )

    @cached_property
    def horizon(self) -> float:
        """The time after which the loop has forgotten a disturbance."""
        return float(self._lifetimes.max() + len(self.A) * self.period * (self._modal is None))

    @cached_property
    def quickest(self) -> float:
        """The shortest time constant."""
        return float(1 / np.abs(self.poles).max())

    @cached_property
    def lags(self) -> Array:
        """Times from zero to the horizon that resolve the response: spaced geometrically, and closer where it rings.

        They move continuously with the design, so differences across designs are smooth.
        """
        first = self.quickest
        excitations = first * np.expm1(np.log1p(self.horizon / first) * _SHARES)
        alive = np.minimum(np.maximum(6 - 5 * excitations[:, None] / self._lifetimes, 0), 1)
        density = np.maximum(
            1 / (_GROWTH * (excitations + first)), (alive * np.abs(self.poles.imag)).max(axis=1) / _PHASE
        )
        cells = np.concatenate(
            [[0], ((excitations[1:] - excitations[:-1]) * (density[1:] + density[:-1])).cumsum() / 2]
        )
        inner = np.interp(np.arange(1, min(cells[-1] - 0.01, MAX_CELLS)), cells, excitations)
        return np.concatenate([[0, 1e-4 * first], inner, [self.horizon]])

    @property
    def resolved(self) -> bool:
        """Whether `lags` follows the ringing to its end."""
        return len(self.lags) < MAX_CELLS

    def step_response(self, lags: Array, rows: Array) -> Array:
        """Return signals `rows` at rising `lags`, shaped (lags, signals, disturbances); zero at lag 0."""
        return self.step_responses(lags, rows, np.zeros(1))[:, 0]

    def step_responses(self, lags: Array, rows: Array, shifts: Array) -> Array:
        """Return `step_response` at `lags` plus each of `shifts`, shaped (lags, shifts, signals, disturbances)."""
        if self._modal:
            response = self._sum_of_modes(lags, rows, shifts)
        else:
            first = np.hstack([self.transition(shift) @ self._final if shift else self._final for shift in shifts])
            left = self._remainders(lags, first).reshape(len(lags), len(self.A), len(shifts), -1).swapaxes(1, 2)
            response = self.C[rows] @ (self._final - left)
        if self.D[rows].any():
            response += (lags[:, None] + shifts > 0)[:, :, None, None] * self.D[rows]
        return response

    @cached_property
    def _distinct_modes(self) -> tuple[Array, Array, Array]:
        """One of each conjugate pair, the slowest first: the poles, and `_modal` with a row for each."""
        (seen, driven), values = self._modal or (self.C, self.B), self._eigen[0]
        modes = (values.imag >= 0).nonzero()[0]
        modes = modes[(-self.poles.real[modes]).argsort()]
        found = self.poles[modes], seen.T[modes], driven[modes] * (1 + (values.imag[modes, None] > 0))
        return found if self.poles.imag.any() else (found[0].real, found[1].real, found[2].real)

    def _sum_of_modes(self, lags: Array, rows: Array, shifts: Array) -> Array:
        """Sum the modes, each only for as long as it is above rounding."""
        poles, seen, driven = self._distinct_modes
        residues = (seen[:, rows, None] * driven[:, None, :]).reshape(len(poles), 1, -1)
        # exp(a + b) - 1 = (exp(a) - 1) exp(b) + (exp(b) - 1), which stays accurate where a and b are small.
        moved = np.expm1(poles[:, None] * shifts)[:, :, None] * residues
        weights, offset = (moved + residues).reshape(len(poles), -1), moved.real.sum(axis=0).ravel()
        response = np.empty((len(lags), len(offset)))
        for first in range(0, len(lags), _BLOCK):
            block = lags[first : first + _BLOCK]
            alive = np.count_nonzero(poles.real * block[0] > -_GONE)
            factors = np.expm1(block[:, None] * poles[:alive])
            constant = offset - weights[alive:].real.sum(axis=0)
            response[first : first + _BLOCK] = (factors @ weights[:alive]).real + constant
        return response.reshape(len(lags), len(shifts), len(rows), self.D.shape[1])

    def tail(self, lag: float, rows: Array, *, by_modes: bool = True) -> Array:
        """Bound the total variation of the step response after `lag`, shaped (signals, disturbances).

        The bound `by_modes` is the quicker, but is far too high where modes nearly coincide and so cancel.
        """
        if self._modal and by_modes:
            seen, driven = self._modal
            travel = np.exp(self.poles.real * lag) * np.abs(self.poles) / -self.poles.real
            return (np.abs(seen[rows]) * travel) @ np.abs(driven)
        # Cauchy-Schwarz against a weight that decays at half the slowest rate.
        rate, identity = -self.poles.real.max() / 2, np.eye(len(self.A))
        kicks = (self.A - bool(self.period) * identity) @ self._remainders(np.array([lag]), self._final)[0]
        bound = np.empty_like(self.D[rows])
        for channel, kick in enumerate(kicks.T):
            if self.period:
                ratio = np.exp(-min(rate * self.period, 0.1))
                gramian = scipy.linalg.solve_discrete_lyapunov(self.A / ratio, np.outer(kick, kick)) / (1 - ratio**2)
            else:
                gramian = scipy.linalg.solve_continuous_lyapunov(self.A + rate * identity, -np.outer(kick, kick)) / (
                    2 * rate
                )
            bound[:, channel] = np.sqrt(np.abs(np.einsum("si,ij,sj->s", self.C[rows], gramian, self.C[rows])))
        return bound

    def state_response(self, rates: Array, inputs: Array) -> Array:
        """Return the transfer from columns `inputs` (in place of `B`) to the states, at the complex `rates`."""
        points = np.exp(rates * self.period) if self.period else rates
        return np.linalg.solve(points[:, None, None] * np.eye(len(self.A)) - self.A, inputs[None])

    def modal_coordinate(self, mode: int) -> Array:
        """Return the left eigenvector of one of `poles`: its product with the state is that mode's amplitude."""
        return np.asarray(np.linalg.svd(self.A - self._eigen[0][mode] * np.eye(len(self.A)))[0][:, -1].conj())

    def transition(self, time: float) -> Array:
        """Return the matrix that carries a free state over `time`."""
        if self.period:
            return np.linalg.matrix_power(self.A, round(time / self.period))
        return _exponential(self.A * time)

    @cached_property
    def _final(self) -> Array:
        return np.linalg.solve(bool(self.period) * np.eye(len(self.A)) - self.A, self.B)

    def _remainders(self, lags: Array, remainder: Array) -> Array:
        """Return how far the state still has to go at each lag of a step response, given how far at lag zero."""
        # Each lag is a sum of powers of two times one short step, and a rest that a Taylor series covers.
        step = self.period or 0.1 / np.abs(self.A).sum(axis=1).max()
        counts, carry = np.floor(lags / step + 0.5), self.transition(step)
        rows = term = np.repeat(remainder.T[None], len(lags), axis=0)
        for order in range(1, 1 if self.period else 8):
            term = term @ self.A.T * ((lags - counts * step) / order)[:, None, None]
            rows = rows + term
        while counts.any():
            odd = counts % 2 == 1
            rows[odd] = (rows[odd].reshape(-1, len(carry)) @ carry.T).reshape(-1, *rows.shape[1:])
            counts, carry = counts // 2, carry @ carry
        return rows.swapaxes(1, 2)


def _exponential(A: Array) -> Array:
    """Return a matrix's exponential by scaling and squaring, so that a small design need not import SciPy's."""
    squarings = max(0, int(np.frexp(np.abs(A).sum(axis=1).max())[1]) + 2)  # to a norm below a quarter
    small, identity = np.ldexp(A, -squarings), np.eye(len(A))
    change = np.zeros_like(small)  # the exponential less the identity, in which slow modes keep their digits
    for order in range(12, 0, -1):
        change = small @ (identity + change) / order
    for _ in range(squarings):
        change = change @ change + 2 * change
    return np.asarray(identity + change)
