"""Disturbance histories: straight segments, with jumps allowed between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array

#: Instants closer than this share of their own size are one instant.
SAME_INSTANT = 1e-13


@dataclass(frozen=True, eq=False)
class Waveform:
    """Segment k runs from `times[k]` to `times[k + 1]` and from `start[k]` to `end[k]`, shaped (segments, channels)."""

    times: Array
    start: Array
    end: Array

    @classmethod
    def steps(cls, times: Array, values: Array) -> Waveform:
        """Return the waveform that holds `values[k]` over segment k."""
        return cls(np.asarray(times, dtype=float), np.asarray(values, dtype=float), np.asarray(values, dtype=float))

    @classmethod
    def from_table(cls, times: Array, values: Array) -> Waveform:
        """Join the points (times, values) by straight lines; a repeated time is a jump."""
        lasting = np.flatnonzero(np.diff(times) > 0)
        return cls(np.append(times[lasting], times[-1]), values[lasting], values[lasting + 1])

    @classmethod
    def stack(cls, channels: Sequence[Waveform]) -> Waveform:
        """Put waveforms of one duration side by side."""
        if len(channels) == 1 and (channels[0].lengths > SAME_INSTANT * channels[0].times[1:]).all():
            return channels[0]
        times = distinct(np.concatenate([channel.times for channel in channels]))
        parts = [channel.on(times) for channel in channels]
        return cls(times, np.hstack([part.start for part in parts]), np.hstack([part.end for part in parts]))

    @property
    def duration(self) -> float:
        """The time of the last instant."""
        return float(self.times[-1])

    @property
    def lengths(self) -> Array:
        """The duration of each segment."""
        return np.asarray(self.times[1:] - self.times[:-1])

    def table(self) -> tuple[Array, Array]:
        """Return the points that `from_table` takes."""
        return interleave(self.times[:-1], self.times[1:]), interleave(self.start, self.end)

    def channel(self, index: int) -> Waveform:
        """Return one of the channels."""
        return Waveform(self.times, self.start[:, [index]], self.end[:, [index]])

    def on(self, times: Array) -> Waveform:
        """Return this waveform on `times`, which must hold each of its corners that lies in their span.

        Outside its own span it keeps its first or last value.
        """
        index = self.times[1:-1].searchsorted((times[:-1] + times[1:]) / 2)
        start = self.start[index]
        if (self.start == self.end).all():
            return Waveform(times, start, start.copy())
        first, length, change = self.times[index], self.lengths[index], self.end[index] - start
        shares = (np.minimum(np.maximum((t - first) / length, 0), 1)[:, None] for t in (times[:-1], times[1:]))
        return Waveform(times, *(start + share * change for share in shares))

    def split(self, times: Array) -> Waveform:
        """Return the same history with further instants."""
        return self.on(distinct(np.concatenate([self.times, times[(times > self.times[0]) & (times < self.duration)]])))

    def until(self, duration: float) -> Waveform:
        """Return this history cut at `duration`, or held until then."""
        return self.on(distinct(np.concatenate([self.times[self.times < duration], [duration]])))

    def delayed(self, delay: float, rest: Array) -> Waveform:
        """Return this history after a wait at the values `rest`."""
        times = np.append(0.0, self.times + delay)
        kept = np.diff(times) > 0
        return Waveform(times[np.append(True, kept)], *(np.vstack([rest, x])[kept] for x in (self.start, self.end)))

    def between(self, first: float, last: float) -> Waveform:
        """Return the part between two instants, moved to begin at zero."""
        inside = self.times[
            (self.times > first * (1 + 10 * SAME_INSTANT)) & (self.times < last * (1 - 10 * SAME_INSTANT))
        ]
        part = self.on(np.concatenate([[first], inside, [last]]))
        return Waveform(part.times - first, part.start, part.end)

    def then(self, other: Waveform) -> Waveform:
        """Return this history followed by another."""
        times = np.append(self.times, self.duration + other.times[1:])
        return _lasting(times, np.vstack([self.start, other.start]), np.vstack([self.end, other.end]))

    def repeated(self, count: int) -> Waveform:
        """Return this history `count` times over."""
        times = np.append((self.duration * np.arange(count)[:, None] + self.times[:-1]).ravel(), count * self.duration)
        return _lasting(times, np.tile(self.start, (count, 1)), np.tile(self.end, (count, 1)))

    def stretched(self, factor: float) -> Waveform:
        """Return this history `factor` times as slow."""
        return Waveform(factor * self.times, self.start, self.end)

    def merged(self) -> Waveform:
        """Return the same history without the instants at which it stays constant."""
        flat, kept = self.start == self.end, np.ones(len(self.times), dtype=bool)
        kept[1:-1] = ~(flat[:-1] & flat[1:] & (self.start[1:] == self.end[:-1])).all(axis=1)
        return Waveform(self.times[kept], self.start[kept[:-1]], self.end[kept[:-1]])

    def towards(self, other: Waveform, share: float) -> Waveform:
        """Return the blend with `share` of `other`."""
        a = self.split(other.times)
        b = other.on(a.times)
        return Waveform(a.times, a.start + share * (b.start - a.start), a.end + share * (b.end - a.end))


def _lasting(times: Array, start: Array, end: Array) -> Waveform:
    """Return the waveform without the segments that rounding has left no length."""
    kept = np.diff(times) > SAME_INSTANT * times[1:]
    return Waveform(times[np.append(True, kept)], start[kept], end[kept])


def distinct(times: Array) -> Array:
    """Sort instants and drop those that differ from the next by rounding only."""
    times = np.sort(times)
    apart = times[1:] - times[:-1] > SAME_INSTANT * times[1:]
    return times if apart.all() else times[np.concatenate([apart, [True]])]


def on_multiples(times: Array, period: float) -> Array:
    """Say which of these sorted instants are whole multiples of `period`: of several that close to one, the last."""
    counts = np.round(times / period)
    close = np.abs(times - counts * period) <= 4 * SAME_INSTANT * times
    if np.ndim(close):
        close[:-1] &= ~(close[1:] & (counts[1:] == counts[:-1]))
    return np.asarray(close)


def interleave(first: Array, second: Array) -> Array:
    """Return the rows of two arrays in turn."""
    both = np.empty((2 * len(first), *first.shape[1:]), np.result_type(first, second))
    both[::2], both[1::2] = first, second
    return both
