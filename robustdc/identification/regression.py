"""The part of a fit to one output that is linear once the poles and the dead times are chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.identification.basis import Basis

_NOISE_LAGS = 20


@dataclass(frozen=True, eq=False)
class Record:
    """One output of one experiment, in scaled units.

    `moves` are the inputs less their values before the first row, shaped (inputs, samples). If the plant was not
    `at_rest` then, its free response is fitted too. Only the rows where `used` is set are fitted. An `integrating`
    output answers the running sum of the moves, and unless it was at rest it has a drift of its own.
    """

    moves: Array
    output: Array
    at_rest: bool
    used: Array
    integrating: bool = False

    def delayed(self, delays: Sequence[int]) -> Array:
        """Return the moves, each later by its dead time."""
        shifted = np.zeros_like(self.moves)
        for row, moves, delay in zip(shifted, self.moves, delays, strict=True):
            row[delay:] = moves[: max(len(moves) - delay, 0)]
        return shifted

    def first_known(self, delays: Sequence[int]) -> int:
        """Return the first row that no unknown input from before the record reaches through the dead time."""
        return 0 if self.at_rest else max(max(delays) - 1, 0)


class Regression:
    """`output = forced @ weights + own @ (offset, drift, initial state)`, for one record."""

    def __init__(self, record: Record, basis: Basis, delays: Sequence[int], free_order: int | None = None) -> None:
        count, first = len(record.output), record.first_known(delays)
        signals = record.delayed(delays).cumsum(axis=1) if record.integrating else record.delayed(delays)
        self._drifts = record.integrating and not record.at_rest
        trend = [np.ones(count), *([np.arange(count) / count] if self._drifts else [])]
        responses = basis.filter(signals if record.at_rest else np.vstack([signals, np.eye(1, count, first)]))
        self.forced = responses[: len(delays)].reshape(-1, count).T
        self.own = np.column_stack([*trend, *([] if record.at_rest else responses[-1, :free_order])])
        self.rows = record.used & (np.arange(count) >= first)
        self.output, self._integrating = record.output, record.integrating

    def own_fit(self) -> tuple[Array, int]:
        """Return the residual when this record has weights of its own, and how many numbers that takes."""
        columns, target = np.column_stack([self.forced, self.own])[self.rows], self.output[self.rows]
        solution, _, rank, _ = np.linalg.lstsq(columns, target, rcond=1e-10)
        return target - columns @ solution, int(rank)

    def own_prediction(self) -> Array:
        """Return what `own_fit` makes of every row, used or not."""
        columns = np.column_stack([self.forced, self.own])
        return np.asarray(columns @ np.linalg.lstsq(columns[self.rows], self.output[self.rows], rcond=1e-10)[0])

    def reduced(self) -> tuple[Array, Array]:
        """Return the regressors and the output, without what the offset and the initial state can explain."""
        both, own = np.column_stack([self.forced, self.output])[self.rows], self.own[self.rows]
        both = both - own @ np.linalg.lstsq(own, both, rcond=1e-10)[0]
        return both[:, :-1], both[:, -1]

    def baseline(self, weights: Array) -> tuple[Array, float]:
        """Return the offset plus the free response that go best with `weights`, in every row, and the offset.

        Of an integrating output the second value is the drift in one sample.
        """
        rest = (self.output - self.forced @ weights)[self.rows]
        solution = np.linalg.lstsq(self.own[self.rows], rest, rcond=1e-10)[0]
        drift = solution[1] / len(self.output) if self._drifts else 0.0
        return self.own @ solution, float(drift if self._integrating else solution[0])

    def baseline_error(self) -> float:
        """Return the standard error of the second value of `baseline`, for given weights."""
        from scipy.signal import lfilter  # slow to import

        if self._integrating and not self._drifts:
            return 0.0
        inverse = np.linalg.pinv(self.own[self.rows], rcond=1e-10)
        shares = inverse[1] / len(self.output) if self._integrating else inverse[0]
        deviation, a = noise_model(self.own_fit()[0])
        return float(deviation * np.linalg.norm(lfilter([1.0], a, shares[::-1])))


def pooled_weights(regressions: Sequence[Regression]) -> Array:
    """Return the one set of weights that fits all records best."""
    columns, targets = zip(*(regression.reduced() for regression in regressions), strict=True)
    return np.asarray(np.linalg.lstsq(np.vstack(columns), np.concatenate(targets), rcond=1e-10)[0])


def noise_model(residual: Array) -> tuple[float, Array]:
    """Return `s` and `a` of the autoregression `a(q) residual = s white`, by Yule-Walker at the order of least AIC."""
    count = len(residual)
    r = np.array([residual[lag:] @ residual[: count - lag] for lag in range(min(_NOISE_LAGS, count // 10) + 1)]) / count
    variance, a = float(r[0]), np.ones(1)
    best, chosen = variance, (variance, a)
    for lag in range(1, len(r) if variance > 0 else 0):  # Levinson's recursion
        k = -(a @ r[lag:0:-1]) / variance
        a, variance = np.append(a, 0) + k * np.append(0, a[::-1]), variance * (1 - k**2)
        if variance * np.exp(2 * lag / count) < best:
            best, chosen = variance * np.exp(2 * lag / count), (variance, a)
    return float(np.sqrt(chosen[0])), chosen[1]
