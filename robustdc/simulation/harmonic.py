"""The linearised loop's periodic answer to sinusoids, between the samples too, with errors in the inputs' gains."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import distinct, on_multiples

_LOOKS = 4  # between two sampling instants


@dataclass(frozen=True, eq=False)
class Phasors:
    """Complex amplitudes, with the sinusoid on the first axis. `q` is what the gain errors add to the inputs' moves.

    The signals are `signals + signals_by_error @ q` at each look, and the moves are `moves + moves_by_error @ q`.
    """

    signals: Array
    signals_by_error: Array
    moves: Array
    moves_by_error: Array


class HarmonicLoop:
    """Answers for signals `rows`. `inputs` are held outputs of controllers that run once a cycle.

    The plant feels `1 + error` times each move of those inputs, while the signals show the inputs as commanded.
    """

    def __init__(self, point: OperatingPoint, rows: Array, inputs: Sequence[str]) -> None:
        loop, n, sizes = point.loop, len(point.state), point.sizes
        at = point.state, point.disturbances, point.parameters, sizes
        units = np.append(sizes[:n], np.ones(len(sizes) - n))
        self._loop, self._n = loop, n
        self._flow, *self._jumps = (f.linearise(*at)[1] * units / units[:n, None] for f in (loop.flow, *loop.jumps))
        self._seen = loop.signals.linearise(*at)[1][rows] * units
        self._held = np.eye(n)[[loop.equations.states.rows[name].start for name in inputs]]
        self._owned = [np.array([name in block.returns for name in inputs], bool) for block in loop.equations.sampled]
        self._carries: dict[float, Array] = {}
        # The columns are the state at the start of the cycle, then `q`.
        self._after, self._moves, self._looks = self._cycle(np.eye(n, n + len(inputs)), None, None)

    @property
    def error_loop(self) -> tuple[Array, Array, Array, Array]:
        """`A, B, C, D` over one cycle from `q` to the moves: the loop that the gain errors close."""
        n = self._n
        return self._after[:, :n], self._after[:, n:], self._moves[:, :n], self._moves[:, n:]

    def phasors(self, frequencies: Array, amplitudes: Array) -> Phasors:
        """Return the answers to sinusoids whose `amplitudes` are shaped (disturbances, frequencies)."""
        n, cycle, rates = self._n, self._loop.cycle, 1j * frequencies
        if cycle:
            pushes, moves, looks = self._cycle(np.zeros((n, len(rates)), complex), rates, amplitudes)
            (A, B, C, D), points = self.error_loop, np.exp(rates * cycle)
            seen, direct = self._looks[:, :, :n], self._looks[:, :, n:]
        else:
            pushes, moves, looks = (
                self._flow[:, n:] @ amplitudes,
                amplitudes[:0],
                (self._seen[:, n:] @ amplitudes)[None],
            )
            (_, B, C, D), A, points = self.error_loop, self._flow[:, :n], rates
            seen, direct = self._seen[None, :, :n], np.zeros((1, len(self._seen), 0))
        states = np.array(
            [np.linalg.solve(z * np.eye(n) - A, np.column_stack([b, B])) for z, b in zip(points, pushes.T, strict=True)]
        )
        signals, commanded = seen @ states[:, None], C @ states
        # What the errors have added to the held inputs so far is felt by the plant, but was never commanded.
        added = self._seen[:, :n] @ self._held.T * (points / (points - 1 + 1e-300))[:, None, None, None]
        return Phasors(
            signals[..., 0] + looks.transpose(2, 0, 1),
            signals[..., 1:] + direct - added,
            commanded[..., 0] + moves.T,
            commanded[..., 1:] + D,
        )

    def _cycle(self, state: Array, rates: Array | None, amplitudes: Array | None) -> tuple[Array, Array, Array]:
        """Carry columns of states over a cycle, driven by the sinusoids or, without them, by `q`.

        Returns them at its end, the inputs' moves, and the signals at each look.
        """
        loop, n = self._loop, self._n
        moves, looks = np.zeros_like(self._held @ state), []

        def joined(time: float) -> Array:
            if rates is None or amplitudes is None:
                return np.pad(state, ((0, self._seen.shape[1] - n), (0, 0)))
            return np.vstack([state, amplitudes * np.exp(rates * time)])

        ticks = distinct(np.concatenate([[0.0], *(np.arange(round(loop.cycle / t) + 1) * t for t in loop.periods)]))
        for tick, stride in zip(ticks[:-1], np.diff(ticks) / _LOOKS, strict=True):
            for jump, period, owned in zip(self._jumps, loop.periods, self._owned, strict=True):
                if on_multiples(tick, period):
                    before, state = state, jump @ joined(tick)
                    moves[owned] = self._held[owned] @ (state - before)
                    if rates is None:
                        state[:, n:] += self._held.T * owned
            looks.append(self._seen @ joined(tick))
            if stride not in self._carries:
                self._carries[stride] = scipy.linalg.expm(self._flow[:, :n] * stride)
            forced = None if rates is None else self._forced(stride, rates, amplitudes)
            for time in tick + stride * np.arange(_LOOKS):
                state = self._carries[stride] @ state
                if rates is not None:
                    state = state + forced * np.exp(rates * time)
                looks.append(self._seen @ joined(time + stride))
        return state, moves, np.array(looks)

    def _forced(self, stride: float, rates: Array, amplitudes: Any) -> Array:
        """Return the state that each sinusoid builds up from zero over one stride."""
        A, pushes = self._flow[:, : self._n], self._flow[:, self._n :] @ amplitudes
        ends = pushes * np.exp(rates * stride) - self._carries[stride] @ pushes
        if not ends.any():
            return np.asarray(ends)
        return np.array([np.linalg.solve(s * np.eye(self._n) - A, b) for s, b in zip(rates, ends.T, strict=True)]).T
