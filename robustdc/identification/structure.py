"""Choosing the order, the poles and the dead times of one output.

The experiments share these, and each has its own weights, so a gain that differs between them is not taken for noise.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.errors import InputError, SolverError
from robustdc.identification.basis import Basis, coordinates
from robustdc.identification.family import MAX_DELAY, fit_family
from robustdc.identification.regression import Record, Regression, noise_model
from robustdc.identification.subspace import subspace_poles

_ORDERS_TRIED = 8
_EXACT = 1e-5  # an error, relative to the output's spread, below which nothing is gained
_STEPS = 25  # of one polish of the poles
_DELAY_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Structure:
    """Poles and dead times, with the residual that they leave and the count of fitted numbers.

    `kept` is the share of the used rows that the dead times leave to the fit. `passed_over` is a higher order that
    fitted better but was not determined.
    """

    basis: Basis
    delays: tuple[int, ...]
    residual: Array
    count: int
    kept: float
    passed_over: int | None = None

    @property
    def variance(self) -> float:
        return max(float(np.mean(self.residual**2)), _EXACT**2)

    @property
    def cost(self) -> float:
        """The geometric mean over all used rows of the variance, which is one where a row is left unexplained."""
        return float(self.variance**self.kept)

    def beats(self, simpler: Structure) -> bool:
        """Apply the Bayesian information criterion, counting correlated residuals as fewer independent ones."""
        deviation, a = noise_model(self.residual)
        share = self.variance * a.sum() ** 2 / max(deviation**2, _EXACT**2)
        samples = max(len(self.residual) * min(share, 1.0), 10.0)
        gain = samples * math.log(simpler.cost / self.cost)
        return gain > max(self.count - simpler.count, 1) * math.log(samples)


class StructureSearch:
    """The search for one output's structure. No time constant may exceed the longest record."""

    def __init__(self, records: Sequence[Record], estimator: str, delay: int | None) -> None:
        self.records, self._subspace = records, estimator == "subspace"
        self._longest = max(len(record.output) for record in records)
        self.radius = math.exp(-1 / self._longest)
        shortest = min(len(record.output) for record in records)
        # After a step at the first row, a direct term cannot be told from the offset.
        stepped = np.any([(np.ptp(x.moves, axis=1) == 0) & x.moves.any(axis=1) for x in records], axis=0)
        most = min(shortest // 3, MAX_DELAY)
        if delay is not None and delay > most:
            raise InputError(f"A dead time of {delay} samples is too long; these experiments allow {most}.")
        self._delays = [range(int(x), most + 1) if delay is None else range(delay, delay + 1) for x in stepped]
        rows = min(int(record.used.sum()) for record in records)
        self._rows = sum(int(record.used.sum()) for record in records)
        self._most_order = max(rows // (3 * (len(stepped) + 2)), 1)

    def best(self, order: int | None) -> Structure:
        """Raise the order until two more bring nothing, or until it is the given `order`.

        An order that fits better but that the inputs leave undetermined gives way to a lower one that they determine.
        """
        if order is not None and order > self._most_order:
            raise InputError(f"Order {order} needs more samples; the shortest experiment allows {self._most_order}.")
        chosen = current = self._first_order()
        fits, accepted = [current], [current]
        for _ in range(1, order or min(_ORDERS_TRIED, self._most_order)):
            if order is None and (chosen.variance <= _EXACT**2 or current.basis.order >= chosen.basis.order + 2):
                break
            fits.append(current := self._raised(fits))
            if order is not None or current.beats(chosen):
                accepted.append(chosen := current)
        if order is None:
            chosen = next(filter(self._is_determined, reversed(accepted)), accepted[0])
            if chosen is not accepted[-1]:
                chosen = dataclasses.replace(chosen, passed_over=accepted[-1].basis.order)
        return self._by_subspace(chosen, order) if self._subspace else chosen

    def refit(self, structure: Structure) -> Structure:
        """Fit the poles of a structure again, to this search's records."""
        if self._subspace:
            return self._by_subspace(structure, structure.basis.order)
        return self._polished(structure.basis.poles, structure.delays)

    def _is_determined(self, structure: Structure) -> bool:
        try:
            return fit_family(self.records, structure.basis, structure.delays, 2.0).is_determined()
        except InputError:  # too little excitation
            return False

    def _measure(self, basis: Basis, delays: tuple[int, ...]) -> Structure:
        residuals, ranks = zip(*(Regression(x, basis, delays).own_fit() for x in self.records), strict=True)
        residual = np.concatenate(residuals)
        return Structure(basis, delays, residual, sum(ranks) + basis.order, len(residual) / self._rows)

    def _at(self, poles: Array, delays: tuple[int, ...]) -> Structure:
        return self._measure(Basis.from_coordinates(coordinates(poles, self.radius), self.radius), delays)

    def _polished(self, poles: Array, delays: tuple[int, ...], steps: int = _STEPS) -> Structure:
        """Minimise the output error over the poles, with the weights projected out."""
        from scipy.optimize import least_squares

        def residual(x: Array) -> Array:
            return self._measure(Basis.from_coordinates(start + x, self.radius), delays).residual

        start = coordinates(poles, self.radius)
        with np.errstate(all="ignore"):
            x = least_squares(residual, 0 * start, ftol=1e-5, xtol=1e-9, gtol=1e-12, max_nfev=steps).x
        return self._measure(Basis.from_coordinates(start + x, self.radius), delays)

    def _real_poles(self, count: int) -> Array:
        return np.exp(-1 / np.geomspace(0.3, self._longest / 3, count))

    def _first_order(self) -> Structure:
        """Scan the dead time of each input in turn, under a fast, a middling and a slow pole."""
        delays = tuple(min(allowed, key=lambda delay: abs(delay - 1)) for allowed in self._delays)
        best = _least([self._at(np.array([pole]), delays) for pole in self._real_poles(8)])
        for index, allowed in enumerate(self._delays):
            spread = np.geomspace(1, len(allowed), 40).round().astype(int) - 1
            grid = {allowed[i] for i in (*spread, *range(min(len(allowed), 40)))}
            poles = (best.basis.poles, *self._real_poles(4)[:3, None])
            trials = [self._at(pole, _with(best.delays, index, delay)) for delay in sorted(grid) for pole in poles]
            # Among equals the shortest dead time wins: a periodic input fits as well one period later.
            least = _least(trials)
            found = next(trial for trial in trials if trial.cost <= 1.02 * least.cost)
            best = self._polished(found.basis.poles, found.delays)
        return self._retimed(best)

    def _raised(self, fits: Sequence[Structure]) -> Structure:
        """Add a real pole to the last fit, or a resonance to the one before it."""
        last = fits[-1]
        kept = fits[-2].basis.poles if len(fits) > 1 else np.zeros(0)
        angles = np.geomspace(6 / self._longest, 2.8, 24)
        real = [np.append(last.basis.poles, pole) for pole in self._real_poles(6)]
        ringing = [np.append(kept, np.exp(angle * np.array([-0.15 + 1j, -0.15 - 1j]))) for angle in angles]
        # A lower order mistakes lag and inverse response for dead time, so the search also starts without it.
        timings = dict.fromkeys([last.delays, tuple(min(x, key=lambda d: abs(d - 1)) for x in self._delays)])
        starts = [_least([self._at(x, delays) for x in group]) for group in (real, ringing) for delays in timings]
        return self._retimed(_least([self._polished(start.basis.poles, start.delays) for start in starts]))

    def _retimed(self, best: Structure) -> Structure:
        """Move the dead times while that helps, letting the poles follow."""
        start = best
        for _ in range(_DELAY_ROUNDS):
            before = best
            for index, allowed in enumerate(self._delays):
                now = best.delays[index]
                near = {now + sign * max(now // part, 1) for sign in (-1, 1) for part in (3, 10, MAX_DELAY)}
                timings = [_with(best.delays, index, delay) for delay in sorted(near) if delay in allowed]
                if timings and best.variance > _EXACT**2:
                    trial = _least([self._polished(best.basis.poles, delays, 4) for delays in timings])
                    best = trial if trial.cost < best.cost * (1 - 2 / len(best.residual)) else best
            if best is before:
                break
        return best if best is start else self._polished(best.basis.poles, best.delays)

    def _by_subspace(self, guide: Structure, order: int | None) -> Structure:
        """Take the poles from N4SID on each experiment, and on all joined end to end, with the dead times of `guide`.

        N4SID needs unbroken rows, so `guide` also fills in those that are held out between used ones.
        """
        delays = guide.delays
        # N4SID has a direct term, which takes up the last sample of a dead time.
        shifts = [max(delay - 1, 0) for delay in delays]
        pieces = []
        for record in self.records:
            rows = slice(record.first_known(delays), np.flatnonzero(record.used)[-1] + 1)
            output = np.where(record.used, record.output, Regression(record, guide.basis, delays).own_prediction())
            output = np.diff(output, prepend=output[0]) if record.integrating else output
            both = np.vstack([record.delayed(shifts), output]).T[rows]
            pieces.append(both - both.mean(axis=0))
        chosen, failures = None, []
        for n in [order] if order else range(1, min(_ORDERS_TRIED, self._most_order) + 1):
            trials = []
            for piece in [*pieces, np.vstack(pieces)] if len(pieces) > 1 else pieces:
                try:
                    trials.append(self._at(subspace_poles(piece[:, :-1], piece[:, -1], n), delays))
                except SolverError as error:
                    failures.append(error)
            if trials and (chosen is None or _least(trials).beats(chosen)):
                chosen = _least(trials)
        if chosen is None:
            raise InputError(f"{failures[0]} For step tests and short records, use the output-error estimator.")
        return chosen


def _least(structures: Sequence[Structure]) -> Structure:
    return min(structures, key=lambda structure: structure.cost)


def _with(delays: tuple[int, ...], index: int, delay: int) -> tuple[int, ...]:
    return (*delays[:index], delay, *delays[index + 1 :])
