"""Beam search along the edge of the reachable set, for the maxima that no local ascent would reach.

Saturation and windup give a loop a long memory: ten or more well-timed swings can pump it into a state from which one
more does far more harm than any regular wave. So a beam of states is grown one dwell at a time. Each generation goes on
from the states that lie furthest out in random directions, and every signal is read along the way.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustdc._values import Array
from robustdc.simulation.extremes import SIGNS, Side
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import LOOSE, simulate_each
from robustdc.worst_case import excitations
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.switching import SwitchingSequence
from robustdc.worst_case.switching_times import LocalMaximum, SequenceRun

_EXITS = 40  # the instants of a dwell at which the next may begin
_RANK = 8  # the principal directions of the states in which the edge is sought
_REMEMBERED = 6  # generations


class _Move(NamedTuple):
    """From a state and its levels, reached by the dwells `before`, towards the levels `target`.

    Dwells are rows of a duration and its levels, the latest first.
    """

    before: Array
    state: Array
    levels: Array
    target: Array


@dataclass(frozen=True, eq=False)
class _Dwell:
    """A move as it was run, with the instants, levels and states at which the next may begin."""

    move: _Move
    times: Array
    levels: Array
    states: Array

    def left(self, index: int, target: Array) -> _Move:
        before = np.concatenate([[[self.times[index], *self.move.target]], self.move.before])
        return _Move(before, self.states[index], self.levels[index], target)


def beam_search(
    point: OperatingPoint,
    rows: Array,
    known: Sequence[SwitchingSequence],
    width: int,
    depth: int,
    rng: np.random.Generator,
    *,
    wide: bool = False,
    until: float = np.inf,
) -> dict[Side, LocalMaximum]:
    """Return the furthest that `depth` generations of `width` dwells take each side. The deviations are estimates.

    The beam starts at the steady state and along the `known` sequences. Raises `DivergenceError` if the plant fails on
    the way. A `wide` beam takes its dwells from any of the loop's time scales, and some levels from inside the range.
    No sequence lasts beyond the time `until`.
    """
    if wide:
        scales = np.log(
            [min(4 * point.quickest, until / 8), until / 2 if until < np.inf else excitations.memory(point) / 2]
        )
        longest = float(np.exp(rng.uniform(scales.min(), scales.max())))
    else:  # saturation stretches the swings as they grow, so half the beams take their dwells from what is known
        own = [np.sort(dwells[:-1, 0])[-2] for sequence in known for dwells in sequence.dwells if len(dwells) > 2]
        longest = max(_longest_dwell(point, rows), 2 * max(own, default=0.0) * (rng.random() < 0.5))
    beam = _Beam(point, rows, rng, longest, inside=6 * wide, until=until)
    beam.run([beam.from_rest(corner) for corner in beam.targets])
    for sequence in known:
        beam.follow(sequence)
    for _ in range(depth):
        beam.grow(width)
    return beam.best


class _Beam:
    def __init__(
        self, point: OperatingPoint, rows: Array, rng: np.random.Generator, longest: float, inside: int, until: float
    ) -> None:
        self._point, self._rows, self._rng, self._until = point, rows, rng, until
        items = point.items
        self._low, self._span = np.array([[item.low, item.high - item.low or 1.0] for item in items]).T
        self._speeds = np.array([item.rate or np.inf for item in items]) / self._span
        self.targets = np.unique((excitations.corners(items, rng) - self._low) / self._span, axis=0)
        if inside:
            shares = rng.random((inside, len(items)))
            self.targets = np.vstack([self.targets, np.where(rng.random(shares.shape) < 0.3, shares.round(), shares)])
        self._unit = max(point.linear.period, *(item.hold or 0 for item in items))
        stride = max(longest, 2 / self._speeds.min()) / _EXITS
        self._stride = math.ceil(stride / self._unit) * self._unit if self._unit else stride
        self._early = self._stride * np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2])  # for a signal that peaks after a jump
        self._dwells: list[_Dwell] = []
        self._taken: set[tuple[int, int, int]] = set()
        self.best: dict[Side, LocalMaximum] = {}

    def from_rest(self, target: Array) -> _Move:
        """Return a move from the steady state."""
        levels = (self._point.disturbances - self._low) / self._span
        return _Move(np.empty((0, 1 + len(target))), self._point.state, levels, target)

    def follow(self, sequence: SwitchingSequence) -> None:
        """Add the states that a sequence passes through."""
        lags = np.unique(np.concatenate([[0], *(np.cumsum(rows[:, 0]) for rows in sequence.dwells)]))
        last: list[_Dwell] = []
        for duration, levels in zip(
            np.diff(lags)[::-1], sequence.levels((lags[1:] + lags[:-1]) / 2)[::-1], strict=True
        ):
            duration = round(duration / self._unit) * self._unit if self._unit else duration
            if duration > self._stride / 4:
                last = self.run([last[0].left(-1, levels) if last else self.from_rest(levels)], duration)
                if not last:
                    return

    def grow(self, width: int) -> None:
        """Add dwells from states on the edge of the latest generations."""
        first = max(len(self._dwells) - _REMEMBERED * width, 0)
        dwells = self._dwells[first:]
        if not dwells:
            return
        states = (np.concatenate([dwell.states for dwell in dwells]) - self._point.state) / self._point.scale
        states -= states.mean(axis=0)
        if states.shape[1] > 8 * _RANK:  # a few random blends of the states span their principal directions
            states = states @ np.linalg.qr(states.T @ self._rng.normal(size=(len(states), 3 * _RANK)))[0]
        values, vectors = np.linalg.eigh(states[::3].T @ states[::3])
        spread = np.sqrt(np.maximum(values[-_RANK:], 1e-9 * values[-1]) + 1e-300)
        whitened = (states @ (vectors[:, -_RANK:] / spread)).astype(np.float32)
        reach = self._rng.standard_normal((4 * width, len(spread)), np.float32) @ whitened.T
        numbers, instants = np.divmod(reach.argmax(axis=1), _EXITS)
        present = np.array([dwells[number].move.target for number in numbers])
        others = (np.abs(self.targets - present[:, None]) > 0.1).any(axis=2)
        corners = (others * self._rng.random(others.shape)).argmax(axis=1)
        choices = dict.fromkeys(zip((first + numbers).tolist(), instants.tolist(), corners.tolist(), strict=True))
        fresh = [choice for choice in choices if choice not in self._taken][:width]
        self._taken.update(fresh)
        self.run([self._dwells[number].left(instant, self.targets[corner]) for number, instant, corner in fresh])

    def run(self, moves: list[_Move], duration: float | None = None) -> list[_Dwell]:
        """Add and return the dwells of these moves, but for those that come too late."""
        by_length, first = defaultdict(list), len(self._dwells)
        for move in moves:
            if (left := self._until - move.before[:, 0].sum()) >= 1e-3 * self._stride:
                by_length[min(duration or _EXITS * self._stride, left)].append(move)
        for length, alike in by_length.items():
            self._run_for(length, alike)
        return self._dwells[first:]

    def _run_for(self, length: float, moves: list[_Move]) -> None:
        """Run moves of one length together, and note what they do to every side."""
        point, exits = self._point, length * np.arange(1, _EXITS + 1) / _EXITS
        times = np.concatenate([[0], self._early[self._early < exits[0] / 1.5], exits])
        start, target = np.array([(move.levels, move.target) for move in moves]).swapaxes(0, 1)[:, :, None]
        travel = np.maximum(times, 1e-300)[:, None] * self._speeds
        levels = np.where(np.abs(target - start) <= travel, target, start + np.clip(target - start, -travel, travel))
        firsts = np.array([move.state for move in moves])
        instants, states, signals = simulate_each(point, times, self._low + self._span * levels, LOOSE, firsts)
        ends = np.searchsorted(instants, exits * (1 - 1e-9)) - 1
        for move, own, path in zip(moves, levels[:, -_EXITS:], states[:, ends], strict=True):
            if np.isnan(path[0, 0]):  # it counts only if the whole history, run from the steady state, breaks down too
                SequenceRun(point, _schedule(move, length), 0, 1.0)
            else:
                self._dwells.append(_Dwell(move, exits, own, path))
        moved = (signals[..., self._rows] - point.nominal[self._rows]).reshape(-1, len(self._rows))
        for side, sign in enumerate(SIGNS):
            signed = np.fmax(sign * moved, -np.inf)
            for column, index in enumerate(signed.argmax(axis=0).tolist()):
                known, (number, cell) = self.best.get((side, column)), divmod(index, len(instants) - 1)
                if (value := signed.item(index, column)) > (known.deviation if known else -np.inf):
                    self.best[side, column] = LocalMaximum(_schedule(moves[number], instants[1 + cell]), value)


def _schedule(move: _Move, duration: float) -> SwitchingSequence:
    dwells = np.vstack([[duration, *move.target], move.before])
    channels = tuple(dwells[:, [0, channel]] for channel in range(1, dwells.shape[1]))
    return SwitchingSequence(channels, float(dwells[:, 0].sum()))


def _longest_dwell(point: OperatingPoint, rows: Array) -> float:
    """Return a few times the usual length of the dwells that matter in the linear critical profiles."""
    worst, lengths = LinearWorstCase(point, rows), []
    for column in range(len(rows)):
        response = worst.response(1, column)
        for weights in response.weights[:, column].T:
            firsts = np.flatnonzero(np.append(True, np.diff(weights < 0)))
            shares = np.abs(np.add.reduceat(weights, firsts))
            if shares.any():
                lengths.append(np.average(np.add.reduceat(np.diff(response.times), firsts), weights=shares))
    return float(min(excitations.memory(point) / 4, 3 * np.median(lengths) if lengths else np.inf))
