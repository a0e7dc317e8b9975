"""Statistics of many random runs: quantiles over runs or over time, moments, and confidence intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.model.uncertain import RISK
from robustdc.simulation.runs import Run

_TAIL = np.geomspace(1e-4, 0.1, 19)
#: The shares of a run's time at which its signals are tabulated. They read the same from either end.
SHARES = np.concatenate([[0], _TAIL, np.linspace(0.125, 0.875, 31), 1 - _TAIL[::-1], [1]])
_PLACES = (np.arange(4) + 0.5) / 4
_GROUPS = 20
#: The effective number of runs that must carry a variance, for its jackknife to be trusted.
_CARRYING = 80


def time_table(run: Run, rows: Array, ends: Array) -> tuple[Array, Array]:
    """Return the level that each signal stays below for each of `SHARES`, and its mean and variance over time."""
    start, change = run.start[:, rows], (run.end - run.start)[:, rows]
    values = (start[:, None] + _PLACES[:, None] * change[:, None]).reshape(-1, len(rows))
    weights = np.repeat(np.diff(run.times), len(_PLACES)) / (len(_PLACES) * run.times[-1])
    table = np.empty((len(SHARES), len(rows)))
    for column, levels in enumerate(np.ascontiguousarray(values.T)):
        order = levels.argsort(kind="stable")  # which is quick on long stretches that rise or fall
        ranked = weights[order]
        below = np.concatenate([[0], ranked.cumsum() - ranked / 2, [1]])
        table[:, column] = np.interp(SHARES, below, np.concatenate([ends[:1, column], levels[order], ends[1:, column]]))
    mean = weights @ values
    return table, np.array([mean, weights @ (values - mean) ** 2])


def exact_at(table: Array, run: Run, rows: Array, bounds: Array) -> Array:
    """Return `time_table`'s levels, moved so that the line between two of them meets each limit at its true share.

    A signal that jumps across a limit lies nowhere near that line, and every run would be read wrongly alike.
    """
    table, lengths = table.copy(), np.diff(run.times) / run.times[-1]
    for side, column in zip(*np.nonzero((table[0] < bounds) & (bounds < table[-1])), strict=True):
        limit, levels = bounds[side, column], table[:, column]
        low, high = np.sort([run.start[:, rows[column]], run.end[:, rows[column]]], axis=0)
        below = lengths @ np.divide(limit - low, high - low, out=(low < limit) * 1.0, where=high > low).clip(0, 1)
        k = int(np.clip(SHARES.searchsorted(below), 1, len(SHARES) - 1))
        share = np.clip((below - SHARES[k - 1]) / (SHARES[k] - SHARES[k - 1]), 1e-9, 1 - 1e-9)
        levels[:k], levels[k:] = np.minimum(levels[:k], limit), np.maximum(levels[k:], limit)
        span = max(min((limit - levels[k - 1]) / share, (levels[k] - limit) / (1 - share)), 1e-9 * np.ptp(levels))
        levels[k - 1 : k + 1] = limit + span * np.array([-share, 1 - share])
    return table


@dataclass(frozen=True, eq=False)
class Population:
    """One quantity over many runs, signed so that more is worse. A run that failed is infinite throughout.

    `levels[r, k]` is what run r passes for `SHARES[k]` of its time; one column means one number for each run.
    """

    levels: Array
    means: Array
    variances: Array

    @classmethod
    def of_runs(cls, values: Array) -> Population:
        """Return the population of one number for each run."""
        values = np.where(np.isnan(values), np.inf, values)
        return cls(values[:, None], values, np.zeros(len(values)))

    def beyond(self, level: float) -> Array:
        """Return the share of each run that lies past `level`."""
        count, last = (self.levels > level).sum(axis=1), self.levels.shape[1]
        shares, partly = (count == last).astype(float), np.flatnonzero((count > 0) & (count < last))
        k = count[partly]
        above, below = self.levels[partly, k - 1], self.levels[partly, k]
        shares[partly] = SHARES[k - 1] + (SHARES[k] - SHARES[k - 1]) * (above - level) / (above - below)
        return shares

    def quantile(self, tail: float) -> float:
        """Return the level that is passed for the share `tail`; infinite if more than that share of the runs fail."""
        working = self.levels[np.isfinite(self.levels[:, 0])]
        failed = len(self.levels) - len(working)
        if failed > tail * len(self.levels) or not len(working):
            return np.inf
        if working.shape[1] == 1:
            place = tail * len(self.levels) - failed - 0.5
            return float(np.interp(place, np.arange(len(working)), np.sort(working[:, 0])[::-1]))
        low, high = float(working.min()), float(working.max())
        for _ in range(36):
            middle = (low + high) / 2
            low, high = (middle, high) if self.beyond(middle).mean() > tail else (low, middle)
        return high

    def moments(self, sigmas: float, runs: Array | slice = slice(None)) -> float:
        """Return the mean plus `sigmas` standard deviations; infinite if a run failed."""
        means = self.means[runs]
        if not np.isfinite(means).all():
            return np.inf
        return float(means.mean() + sigmas * np.sqrt(means.var(ddof=1) + self.variances[runs].mean()))

    def moments_error(self, sigmas: float) -> float:
        """Return the half-width of a confidence interval for `moments`, by a jackknife over groups of runs.

        Where a few runs carry the variance, the draws that carry the true one are most likely missing. Both the
        estimate and the jackknife then fall short, so the interval is widened.
        """
        if not np.isfinite(self.means).all():
            return 0.0
        groups = np.arange(len(self.means)) % _GROUPS
        spread = np.std([self.moments(sigmas, groups != group) for group in range(_GROUPS)])
        squares = (self.means - self.means.mean()) ** 2 + self.variances
        widening = max(_CARRYING * np.sum((squares / (squares.sum() or 1.0)) ** 2), 1.0)
        return float(scipy.special.stdtrit(_GROUPS - 1, 1 - RISK) * spread * np.sqrt(_GROUPS - 1) * widening)

    def around(self, level: float, count: int) -> tuple[Array, Array]:
        """Return the runs that decide where a quantile lies, each with the share of its own time that is past it."""
        runs = np.argsort(np.abs(self.levels - level).min(axis=1), kind="stable")[:count]
        if self.levels.shape[1] > 1:
            band = 0.01 * np.ptp(self.levels[np.isfinite(self.levels)])
            density = np.cumsum(self.beyond(level - band) - self.beyond(level + band))
            if density[-1] > 0:
                runs = np.searchsorted(density, density[-1] * (np.arange(count) + 0.5) / count)
        return runs, self.beyond(level)[runs]

    def read(self, runs: Array, shares: Array) -> Array:
        """Return what each of `runs` passes for its share of time."""
        grid = SHARES[: self.levels.shape[1]]
        return np.array([np.interp(share, grid, self.levels[run]) for run, share in zip(runs, shares, strict=True)])


def share_interval(shares: Array) -> tuple[float, float]:
    """Return a confidence interval for the mean of the runs' shares.

    For shares of zero or one it is Clopper and Pearson's. Shares of time vary less, which counts as more runs (Korn
    and Graubard). The upper end always leaves room for rare runs that fail throughout and were not drawn.
    """
    mean, count = float(shares.mean()), len(shares)
    size = count * min(mean * (1 - mean) / shares.var(), 1e4) if shares.var() > 1e-24 else count
    low = scipy.special.betaincinv(mean * size, (1 - mean) * size + 1, RISK) if mean > 0 else 0.0
    high = scipy.special.betaincinv(mean * size + 1, (1 - mean) * size, 1 - RISK) if mean < 1 else 1.0
    return float(low), float(max(high, mean + (1 - mean) * (1 - RISK ** (1 / count))))
