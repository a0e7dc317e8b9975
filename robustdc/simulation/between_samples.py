"""The pulse response of a linearised sampled loop between its samples."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.simulation.linear import LinearLoop
from robustdc.simulation.waveform import distinct, on_multiples

_PHASE = 0.2  # radians of the fastest ringing in one cell
_GLIMPSE = 1e-4  # the share of a stride for which a disturbance holds the value that a block reads
_MAX_CELLS, _MAX_CELLS_IN_ALL, _MAX_STRIDES = 4096, 60_000, 400
#: The ends that are compared: this many in each of this many strides of the cycle.
_ENDS, _END_STRIDES = 48, 4
_NEGLIGIBLE = 1e-4
_RIVALS, _FEWEST_CELLS = 4, 32


class BetweenSamples:
    """`flow`, `jumps` and `seen` are Jacobians by the balanced states and the disturbances.

    A stride runs from one sampling instant to the next. Going back in time, each sample excites the plant's own modes
    in the adjoint anew, so every stride gets the same graded cells. If the samples are `misleading`, a block reads
    a disturbance that also drives the plant, and each sample gets a narrow cell of its own. If the plant is
    `swaying`, even a stride over which it runs straight is seen in halves.
    """

    def __init__(
        self,
        linear: LinearLoop,
        flow: Array,
        jumps: list[Array],
        seen: Array,
        periods: list[float],
        *,
        misleading: bool,
        swaying: bool,
    ) -> None:
        self._linear, self._seen, self._n = linear, seen, len(flow)
        identity = np.eye(flow.shape[1])
        self._generator = np.vstack([flow, 0 * identity[self._n :]])
        poles = np.linalg.eigvals(flow[:, : self._n])
        self.poles = poles[np.abs(poles) * linear.period > 1e-3].astype(complex)
        ticks = distinct(np.concatenate([np.arange(round(linear.period / t) + 1) * t for t in periods]))
        self._strides, self._jumps = np.diff(ticks), []
        for tick in ticks[:-1]:
            due = [
                np.vstack([x, identity[self._n :]])
                for x, t in zip(jumps, periods, strict=True)
                if on_multiples(tick, t)
            ]
            self._jumps.append(functools.reduce(np.matmul, due[::-1]))
        self._misleading, self._swaying = misleading, swaying
        self._straight = np.abs(poles).max(initial=0) * self._strides < _PHASE / 4
        self._tables: dict[str, tuple[Array, Array, Array, Array]] = {}

    @property
    def lags(self) -> Array:
        """Times that resolve the plant's own response over the longest stride."""
        return self._lags(self._strides.max())[0]

    def pulse_response(self, rows: Array, spans: Array) -> list[tuple[Array, Array]]:
        """Return instants and their cells' weights, (cells, signals, disturbances), up to each signal's worst end.

        `spans` are the disturbances' ranges, by which the ends are compared.
        """
        scores, ends = [], []
        for stride in np.unique(np.linspace(0, len(self._strides) - 1, _END_STRIDES).round().astype(int)):
            picks, reached = self._compared(stride, rows, spans)
            scores.append(reached)
            ends += [(stride, pick) for pick in picks]
        responses = []
        for stride, pick in (ends[index] for index in np.unique(np.concatenate(scores).argmax(axis=0))):
            lengths, weights = zip(*self._back(stride, np.array([pick]), rows), strict=True)
            times = np.append(0, np.cumsum(np.concatenate(lengths)[::-1]))
            responses.append((times, np.concatenate([x[0] for x in weights], axis=1).swapaxes(0, 1)[::-1]))
        return responses

    def _compared(self, stride: int, rows: Array, spans: Array) -> tuple[Array, Array]:
        """Return cells of one stride as ends, and what each signal reaches there.

        Ringing has rival peaks that a coarse grid ranks wrongly. So the first cycle after the sample, where it is
        largest, gets every other cell, and the grid closes in on each signal's best few ends.
        """
        count, even = len(self._table(stride)[0]) - 1, self._lags(self._strides[stride])[1]
        rings = even > _FEWEST_CELLS
        first_cycle = count - even + np.arange(0, min(4 * np.pi / _PHASE, even) * rings, 2)
        new = np.concatenate([np.linspace(1, count, _ENDS), np.geomspace(1, count, _ENDS // 3), first_cycle])
        picks, scores = np.zeros(0, int), np.zeros((0, len(rows)))
        while len(fresh := np.setdiff1d(new.round().astype(int), picks)):
            reached = sum((np.abs(weights) @ spans).sum(axis=-1) for _, weights in self._back(stride, fresh, rows))
            order = np.argsort(picks := np.append(picks, fresh))
            picks, scores = picks[order], np.vstack([scores, reached])[order]
            best, padded = np.argsort(-scores, axis=0)[: _RIVALS * rings].ravel(), np.pad(picks, 1, mode="edge")
            new = np.linspace(padded[best], padded[best + 2], 7).ravel()
        return picks, scores

    def _back(self, stride: int, picks: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield lengths of cells and their weights, (ends, signals, cells, disturbances), going back from the ends."""
        n, linear = self._n, self._linear
        lags, seen, _, _ = self._table(stride)
        steps = seen[: picks.max() + 1, rows, n:].copy()
        steps[0] = 0
        inside = (np.arange(picks.max()) < picks[:, None])[:, None, :, None]
        lengths, weights = np.diff(lags[: len(steps)]), np.diff(steps, axis=0).swapaxes(0, 1) * inside
        adjoint, cells, first = seen[picks][:, rows, :n], 0, picks - 1
        total, net, moved, adds_up = 0.0, 0.0, 0.0, self._misleading or self._swaying
        for done in itertools.count():
            both = adjoint @ self._jumps[stride][:n]
            weights[np.arange(len(picks)), :, first] += both[..., n:]  # what a block reads at the start of the stride
            yield lengths, weights
            adjoint, cells = both[..., :n], cells + len(lengths)
            old, net, moved = done > _MAX_STRIDES, net + weights.sum(axis=2), moved + np.abs(weights).sum(axis=2)
            if not stride:  # a quick controller may ring within the cycle for long after the plant has stopped
                total = total + moved
                rings = len(self._strides) > 1 and (moved - np.abs(net) > _NEGLIGIBLE * total).any()
                forgotten = done > linear.horizon / self._strides.mean() or (old and not (adds_up or rings))
                if cells > _MAX_CELLS_IN_ALL or forgotten:
                    break
                net = moved = 0.0
            stride = (stride - 1) % len(self._strides)
            lags, _, pushes, carry = self._table(stride)
            if self._straight[stride] or (old and adds_up):
                kept = [0, *[np.abs(lags - lags[-1] / 2).argmin()] * self._swaying, *[-2] * self._misleading, -1]
                lags, pushes = lags[kept], pushes[kept]
            lengths, weights = np.diff(lags), np.tensordot(adjoint, np.diff(pushes, axis=0), (2, 1))
            adjoint, first = adjoint @ carry, np.full(len(picks), len(lengths) - 1)
        # Further back, the disturbances are held over whole cycles.
        flat = adjoint.reshape(-1, n)
        older = dataclasses.replace(linear, C=flat, D=np.zeros((len(flat), linear.B.shape[1])))
        lags = linear.period * np.unique(np.append([0, 1], np.ceil(linear.lags / linear.period)))
        held = np.diff(older.step_response(lags, np.arange(len(flat))), axis=0)
        yield np.diff(lags), held.swapaxes(0, 1).reshape(len(picks), len(rows), len(held), -1)

    def _lags(self, stride: float) -> tuple[Array, int]:
        """Return even lags over a stride with geometric ones before them, and the number of even cells."""
        ringing = np.abs(self.poles.imag).max(initial=0.0)
        count = int(np.clip(2 ** np.ceil(np.log2(stride * ringing / _PHASE + 1)), _FEWEST_CELLS, _MAX_CELLS))
        octaves = max(math.ceil(math.log2(stride / count * np.abs(self.poles).max(initial=1 / stride))), 0) + 6
        early = stride / count * 2.0 ** np.append(-octaves - 8, np.arange(-4 * octaves, 0) / 4)
        return np.concatenate([[0], early, stride * np.arange(1, count + 1) / count]), count

    def _table(self, index: int) -> tuple[Array, Array, Array, Array]:
        """Return a stride's lags; at each, the signals' Jacobian and the states' step response; and its transition."""
        stride, n = self._strides[index], self._n
        if (key := f"{stride:.9e}") not in self._tables:
            lags, count = self._lags(stride)
            early = scipy.linalg.expm(lags[: 1 - count, None, None] * self._generator)
            carry = early[-1]
            seen, pushes = (self._seen @ carry)[None], carry[None, :, n:]
            while len(seen) < count:
                seen, pushes, carry = (
                    np.vstack([seen, seen @ carry]),
                    np.vstack([pushes, carry @ pushes]),
                    carry @ carry,
                )
            seen, pushes = np.vstack([self._seen @ early[:-1], seen]), np.vstack([early[:-1, :, n:], pushes])
            if self._misleading:  # a pulse at the sample misleads a block, and hardly moves the plant
                lags = np.insert(lags, -1, (1 - _GLIMPSE) * stride)
                nearly = scipy.linalg.expm(lags[-2] * self._generator)
                seen, pushes = np.insert(seen, -1, self._seen @ nearly, 0), np.insert(pushes, -1, nearly[:, n:], 0)
            self._tables[key] = lags, seen, pushes[:, :n], carry[:n, :n]
        return self._tables[key]
