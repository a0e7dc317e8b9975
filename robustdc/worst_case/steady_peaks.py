"""A dense screen of the steady states over the held levels and the uncertain parameters together.

A plant that is not monotone has its extremes inside the box: a window in which a side reaction runs, or a critical
speed. Steady states cost far less than runs, so hundreds are solved at once, and each peak is then climbed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.scenarios import Scenario
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.steady import many_steady_states
from robustdc.worst_case.settings import settings_for

_ROUNDS = 9


@dataclass(frozen=True, eq=False)
class Peak:
    """Where a signal's or a state's steady value, or a mode's growth or frequency, is above that at every corner.

    Or where the steady state is lost, although every corner has one.
    """

    scenario: Scenario
    level: Array


def steady_peaks(compiled: CompiledProblem, design: Mapping[str, float], scenario: Scenario, seed: int) -> list[Peak]:
    """Return the peaks in the realisation of `scenario`, from where the steady state is followed: signals first."""
    point = compiled.operating_point(design, scenario)
    settings, box = settings_for(point.loop), _Box(compiled, design, point, scenario)
    count = settings.steady_states // (1 if point.loop.exact else min(1 + len(point.state) // 4, 8))
    count = int(count * min(settings.contenders / len(compiled.uncertainty.weights), 1))
    sample = _sample(max(count, 8), len(box.nominal), np.random.default_rng(seed))
    states, values = box.solve(sample, box.nominal, point.state, stages=3)
    solved = np.asarray(np.isfinite(values).all(axis=1))
    if not solved.any():
        return []
    lost = []
    for direct in (True, False) if point.loop.exact else ():  # only the way there may have failed
        if not solved.all():
            nearest = _distances(sample[~solved], sample[solved]).argmin(axis=1)
            starts = point.state if direct else states[solved][nearest]
            states[~solved], values[~solved] = box.solve(sample[~solved], box.nominal, starts)
            solved = np.asarray(np.isfinite(values).all(axis=1))
    if not solved.all() and solved[np.isin(sample, (0, 1)).all(axis=1)].all():
        lost = [sample[~solved][_distances(sample[~solved], sample[solved]).min(axis=1).argmax()]]
    sample, states, values = sample[solved], states[solved], values[solved]
    least = np.maximum(settings.prominence * np.ptp(values, axis=0), 1e-6 * box.sizes)
    at_corner = np.isin(sample[:, box.parameters :], (0, 1)).all(axis=1)
    # A state's peak along a parameter is of no interest: only signals have limits.
    everywhere = at_corner & np.isin(sample, (0, 1)).all(axis=1)
    everywhere &= 2**box.parameters <= 4 * settings.simulated  # or else the search visits only some of those corners
    peaks: list[Array] = []
    for column, best in enumerate(values.argmax(axis=0)):
        rivals = everywhere if column < box.sides else at_corner
        spacing = len(sample) ** (-1 / sample.shape[1])
        if (
            len(peaks) < settings.peaks
            and values[best, column] > values[rivals, column].max(initial=-np.inf) + least[column]
            and not any(np.abs(peak - sample[best]).max() < spacing for peak in peaks)
        ):
            peaks.append(box.climb(column, sample[best], states[best], spacing))
    return [box.split(peak) for peak in (*peaks, *lost)]


def _distances(points: Array, others: Array) -> Array:
    return np.asarray(np.abs(points[:, None] - others).max(axis=2))


def _sample(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return points of the unit box: some corners, and the rest inside it and on its faces in equal numbers."""
    ratio = 2.0
    for _ in range(30):  # the generalised golden ratio, whose multiples leave no wide gap (Kronecker's sequence)
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    points = (rng.random(dimension) + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimension + 1))) % 1
    on_face = (rng.random(points.shape) < 0.5) & (np.arange(count) >= count / 2)[:, None] & (dimension > 1)
    few = 2**dimension <= count // 4
    codes = np.arange(2**dimension)[:, None] >> np.arange(dimension) if few else rng.integers(2, size=points.shape)
    return np.unique(np.vstack([codes[: count // 4] & 1, np.where(on_face, points.round(), points)]), axis=0)


class _Box:
    """The intervals' positions, followed by each disturbance's share of its range."""

    def __init__(
        self, compiled: CompiledProblem, design: Mapping[str, float], point: OperatingPoint, scenario: Scenario
    ) -> None:
        self._point, self._rows, self._realisation = point, compiled.spec.rows, scenario.realisation
        self.parameters, self.sides = len(scenario.position), 2 * len(self._rows)
        self._low, self._span = np.array([(x.low, x.high - x.low) for x in point.items]).T
        shares = (point.disturbances - self._low) / np.where(self._span > 0, self._span, 1)
        self.nominal = np.append(scenario.position, shares)
        self._lowest, *highest = (
            compiled.parameters(design, Scenario(scenario.realisation, tuple(x)))
            for x in np.eye(self.parameters + 1, self.parameters, -1)
        )
        self._shares = compiled.uncertainty.shares
        self._widths = np.reshape(highest, (self.parameters, len(self._lowest))) - self._lowest
        signals = np.abs(point.nominal) + point.travel_of_signals
        poles = point.linear.poles
        self._frequency = poles.imag[poles.imag > -3 * poles.real].max(initial=0)
        # A peak counts if half the decay is lost there, or if a ringing mode is a tenth faster or slower.
        growth = [5e5 * abs(point.linear.growth), *[1e5 * self._frequency or np.inf] * 2]
        #: The size of each column of values, against which rounding is judged.
        self.sizes = np.concatenate([*[signals[self._rows]] * 2, growth, point.scale, point.scale])

    def split(self, both: Array) -> Peak:
        position = tuple(both[: self.parameters].tolist())
        return Peak(Scenario(self._realisation, position), self._low + self._span * both[self.parameters :])

    def solve(self, points: Array, start: Array, state: Array, stages: int = 1) -> tuple[Array, Array]:
        """Return the states, and the values to be raised: each side, the growth, the ringing and each state."""
        point, z = self._point, np.broadcast_to(state, (len(points), state.shape[-1]))
        for share in np.arange(1, stages + 1) / stages:
            now = start + share * (points - start)
            d = self._low + self._span * now[:, self.parameters :]
            p = self._lowest + self._shares(now[:, : self.parameters]) @ self._widths
            z, slopes = many_steady_states(point.loop, d, p, z, point.scale, abs(point.linear.growth))
        signals = point.loop.signals.linearise_many(z, d, p, point.sizes)[0][:, self._rows]
        poles = np.zeros((len(z), 1)) if point.loop.cycle else np.linalg.eigvals(slopes)
        growth = np.maximum(poles.real.max(axis=1), point.linear.growth)
        ringing = np.where(poles.imag > -3 * poles.real, poles.imag, np.nan)
        ringing = np.nan_to_num(np.fmax.reduce(ringing, axis=1), nan=self._frequency)
        return z, np.column_stack([-signals, signals, growth, -ringing, ringing, -z, z])

    def climb(self, column: int, best: Array, state: Array, stride: float) -> Array:
        """Return the top that a compass search reaches."""
        moves = np.vstack([np.zeros(len(best)), np.eye(len(best)), -np.eye(len(best))])
        for _ in range(_ROUNDS * len(best)):
            trials = np.clip(best + np.vstack([moves * stride, moves[1:] * stride / 2]), 0, 1)
            states, values = self.solve(trials, best, state)
            index = int(np.nan_to_num(values[:, column], nan=-np.inf).argmax())
            best, state, stride = trials[index], states[index], stride if index else stride / 4
            if stride < 2e-4:
                break
        return best
