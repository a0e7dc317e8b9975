"""Random changes to whole stretches of the worst history, where its ascent has stalled short of a maximum.

Just under a trip, on a narrow ridge or along a bent resonance, the gradient promises much and every step along it
loses. What gains there is a change that keeps the history's pattern: a stretch made slower or stronger, or some of its
swings repeated.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustdc._values import Array
from robustdc.evaluation.margins import RESOLUTION
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.extremes import Side, with_looks
from robustdc.simulation.runs import ROUGH, TIGHT, WORKING, DivergenceError, simulate
from robustdc.simulation.waveform import Waveform, interleave
from robustdc.worst_case import admissible, excitations
from robustdc.worst_case.candidate import Failure
from robustdc.worst_case.frank_wolfe import FinalDeviation, promised
from robustdc.worst_case.incumbents import Incumbents
from robustdc.worst_case.switching import SwitchingSequence
from robustdc.worst_case.switching_times import optimise_switching, waveform_of

ORIGIN = "random changes to the worst history"
_ALIKE = (1e-3, 0.03, 0.1, 0.3)  # levels this close are joined in the starts
#: The square waves: their periods and strengths as multiples, and the share of their time in which they grow.
_PACES, _STRENGTHS, _SOFT = np.geomspace(0.7, 1 / 0.7, 37), (1.0, 0.85, 0.7, 0.5), 0.25
_SAMPLES, _FEWEST_CYCLES = 4096, 2
_MOST_DWELLS, _MOST_REPEATS = 1500, 60
_PARENTS, _QUIET_CLIMBS, _TOLERANCE = 4, 3, 10 * ROUGH
_RETREAT = 0.1  # of what a kick adds to a dwell, which the rest of it gives back
_CLEAR = 5e-4  # a share that a rough run's error does not explain
#: A history is run on for this share of the loop's memory, and read at this many instants about its end.
_BEYOND, _LOOKS = 0.02, 41
#: In an exact run: the segments that cost as much as one dead time does, and the most dead times of a start.
_PER_WINDOW, _MOST_WINDOWS = 10, 100
#: Takes the dwells of one disturbance within a stretch, the latest first, and returns them changed.
_Change = Callable[[Array], Array]


class _Mutation(NamedTuple):
    """A change to some disturbances between two times before the end."""

    change: _Change
    latest: float
    earliest: float
    channels: Array

    def of(self, sequence: SwitchingSequence) -> SwitchingSequence:
        dwells = list(sequence.dwells)
        for channel in np.flatnonzero(self.channels):
            edges = np.append(0, dwells[channel][:, 0].cumsum())
            later, inside, earlier = (
                np.column_stack([lengths, dwells[channel][:, 1]])[lengths > 1e-9 * edges[-1]]
                for span in ((0, self.latest), (self.latest, self.earliest), (self.earliest, np.inf))
                for lengths in [np.diff(edges.clip(*span))]
            )
            changed = np.vstack([later, self.change(inside) if len(inside) else inside, earlier])
            dwells[channel] = changed if len(changed) else dwells[channel]
        return SwitchingSequence(tuple(dwells)).tidied()


def mutate(found: Incumbents, side: Side, rng: np.random.Generator) -> None:
    """Improve one side's worst history, if its gradient promises a gain that would bring it near its limit."""
    first, settings, margin = found.ranked(side)[0], found.settings, found.margins[side]
    too_long = first.cycle or len(first.waveform.start) > 4 * settings.longest_ascent
    if too_long or not (first.deviation > 0 and found.is_open(side)):
        return
    promise = promised(found.point, FinalDeviation(found.point, *found.aim(side), first.waveform))
    if promise < max(settings.stalled * (margin or first.deviation), settings.tight * margin - first.deviation):
        return
    reached = [first.deviation]
    for done in range(settings.mutated_climbs):  # from the best so far, once from square waves, and at times afresh
        start = first if done % 3 == 2 else found.ranked(side)[0]
        found.refine_peak(side, _PeakClimb(found, side, start.waveform).top(rng, waves=done == 1), ORIGIN)
        if found.deviation[side] > settings.beaten * reached[-1] and found.is_open(side):
            _ascend(found, side)
        reached.append(found.deviation[side])
        if not (reached[-1] > (1 + RESOLUTION) * reached[-1 - _QUIET_CLIMBS :][0] and found.is_open(side)):
            break


def mutate_exactly(found: Incumbents, side: Side, rng: np.random.Generator) -> None:
    """Improve one side's worst history by exact runs, where the approximation of a dead time gives false slopes."""
    for _ in range(_QUIET_CLIMBS):
        start = found.ranked(side)[0]
        if not found.is_open(side) or start.waveform.duration > _MOST_WINDOWS * found.point.delay_loop.times.min():
            return
        found.refine_peak(side, _PeakClimb(found, side, start.waveform).top(rng), ORIGIN)
        if found.deviation[side] < (1 + RESOLUTION) * start.deviation:
            return


def mutate_whole_run(
    found: Incumbents, first: Waveform, value: Callable[[Waveform], float], margin: float, rng: np.random.Generator
) -> Waveform:
    """Return a finite history that raises a `value` further, or at least past its `margin`.

    Climbs follow one another while they gain, as for a peak. Exact runs are dear, and get one.
    """
    if found.exact and found.until > _MOST_WINDOWS * found.point.delay_loop.times.min():
        return first
    best, reached = first, [value(first)]
    for done in range(1 if found.exact else found.settings.mutated_climbs):
        top = _Climb(found, first if done % 3 == 2 else best, margin, lambda waveform, _: value(waveform)).top(rng)
        best = max(best, top, key=value)
        reached.append(value(best))
        if not (1 + RESOLUTION) * reached[-1 - _QUIET_CLIMBS :][0] < reached[-1] < margin:
            break
    return best


def doubt_about(limit: object, waveform: Waveform) -> Failure:
    """Return why a limit is not verified that random changes have brought much nearer."""
    message = (
        f"random changes came nearer to {limit} than every other search, and as much again would break it. "
        "A trip may hold the signal back: verify the plant without that, or leave more room."
    )
    return Failure(message, waveform, conclusive=False)


def _ascend(found: Incumbents, side: Side) -> None:
    """Follow the gradient again. Moving the switches keeps a history simple, but needs a start that is free."""
    if np.isfinite(found.until):
        found.refine(side, ascending=True)
        return
    sequence = SwitchingSequence.of(found.ranked(side)[0].waveform, found.point.items)
    top = optimise_switching(found.point, sequence, *found.aim(side), 2 * found.settings.thorough.new_runs)
    found.refine_peak(side, waveform_of(found.point, top.sequence), ORIGIN)


class _Climb:
    """The histories that it makes end as the `first` does among the holds and samples. A finite run's begin so.

    `value` takes a history and a tolerance. The climb ends once it is clearly past the `margin`, unless that is zero.
    """

    def __init__(
        self, found: Incumbents, first: Waveform, margin: float, value: Callable[[Waveform, float], float]
    ) -> None:
        self._found, self._first, self._margin, self._value, self._segments = found, first, margin, value, 0
        self._longest = max(4 * excitations.memory(found.point), 2 * first.duration)

    def top(self, rng: np.random.Generator, *, waves: bool = False) -> Waveform:
        """Return the best history. A mutation that gains is made again at once."""
        settings, margin = self._found.settings, self._margin or np.inf
        starts = _square_waves(self._starts()[0]) if waves else self._starts()
        ranked = sorted(((self._reach(x, TIGHT), x) for x in starts), key=lambda pair: -pair[0])[:_PARENTS]
        quiet, mark, mutation = 0, ranked[0][0], None
        while quiet < settings.quiet_mutations and self._segments < settings.evolved_segments:
            highest, parent = ranked[0][0], ranked[0 if mutation else int(len(ranked) * rng.random() ** 3)][1]
            mutation = mutation or _drawn(parent, rng)
            if (reached := self._reach(child := mutation.of(parent), _TOLERANCE)) > (1 + _CLEAR) * highest:
                reached = self._reach(child, TIGHT)  # at the edge of a trip, a rough run may be on the wrong side
            else:
                reached = min(reached, (1 - 1e-9) * highest)
            ranked = sorted([(reached, child), *ranked], key=lambda pair: -pair[0])[:_PARENTS]
            mutation = mutation if reached > (1 + _CLEAR) * highest else None
            quiet, mark = (0, reached) if reached > (1 + RESOLUTION / 2) * mark else (quiet + 1, mark)
            if reached > settings.beaten * margin:
                break
        return self._history(ranked[0][1])

    def _starts(self) -> list[SwitchingSequence]:
        """Return the first history as dwells: in several degrees of detail, and at the ends of the ranges."""
        low, high = np.array([(item.low, item.high) for item in self._found.point.items]).T
        shares = (self._first.end - low) / np.where(high > low, high - low, 1)
        whole, rounded = (
            SwitchingSequence(tuple(np.column_stack([self._first.lengths, x])[::-1] for x in levels.T))
            for levels in (shares, shares.round())
        )
        return [*map(whole.tidied, _ALIKE), rounded.tidied()]

    def _history(self, sequence: SwitchingSequence) -> Waveform:
        found, first, channels = self._found, self._first.duration, []
        finite, unit = np.isfinite(found.until), found.unit
        end = first + math.ceil((sequence.span - first) / unit - 1e-9) * unit if unit else sequence.span
        last = found.until if finite else end + _BEYOND * found.point.linear.horizon
        for item, rows in zip(found.point.items, sequence.dwells, strict=True):
            wait = 0.0 if finite else max(end - rows[:, 0].sum(), 0.0)
            levels = np.append(item.nominal, item.low + (item.high - item.low) * rows[::-1, 1])
            times = np.append(0, np.minimum(wait + np.append(0, rows[:0:-1, 0].cumsum()), last))
            lasting = np.diff(times, append=last) > 1e-11 * last
            channels.append(admissible.follow(item, np.concatenate([[0], times[lasting][1:], [last]]), levels[lasting]))
        return Waveform.stack(channels).merged()

    def _reach(self, sequence: SwitchingSequence, tolerance: float) -> float:
        found = self._found
        if max(map(len, sequence.dwells)) > _MOST_DWELLS or sequence.span > self._longest:
            self._segments += _MOST_DWELLS
            return -np.inf
        found.tried[ORIGIN] += 1
        waveform = self._history(sequence)
        if found.exact:
            self._segments += _PER_WINDOW * math.ceil(waveform.duration / found.point.delay_loop.times.min())
        else:
            self._segments += len(waveform.start) + _LOOKS
        return self._value(waveform, tolerance)


class _PeakClimb(_Climb):
    """Raises one side's peak."""

    def __init__(self, found: Incumbents, side: Side, first: Waveform) -> None:
        super().__init__(found, first, found.margins[side], self._peak)
        self._aim = found.aim(side)

    def _peak(self, waveform: Waveform, tolerance: float) -> float:
        found, (row, sign) = self._found, self._aim
        if found.exact:
            run = replay(found.point, waveform, max(tolerance, WORKING))
            return float((sign * (run.end[:, row] - found.point.nominal[row])).max())
        if tolerance == TIGHT:
            grid, watched = with_looks(found.point, waveform), np.array([row])
        else:
            late = waveform.duration - np.linspace(0, 2 * _BEYOND, _LOOKS) * found.point.linear.horizon
            grid, watched = (
                waveform.split(np.linspace(0, found.until, 2 * _LOOKS) if found.until < np.inf else late),
                None,
            )
        try:
            run = simulate(found.point, grid, tolerance, None, watched)
        except DivergenceError:  # the loose tolerance may be to blame
            run = found.run(waveform, ORIGIN)
        self._segments += max(len(run.end) - len(waveform.start) - _LOOKS, 0)
        return float((sign * (run.end[:, row] - found.point.nominal[row])).max())


def _square_waves(sequence: SwitchingSequence) -> list[SwitchingSequence]:
    """Return square waves near a history's strongest frequency, at several strengths and begun softly.

    An ascent along a trip leaves chatter. A history of few dwells takes many more changes for the same work, and each
    moves a whole swing.
    """
    lags = (np.arange(_SAMPLES) + 0.5) * sequence.span / _SAMPLES
    spectra = np.fft.rfft((sequence.levels(lags) - 0.5) * (1 - lags / sequence.span)[:, None], axis=0)
    cycles = _FEWEST_CYCLES + int(np.abs(spectra[_FEWEST_CYCLES : _MOST_DWELLS // 4]).sum(axis=1).argmax())
    count, shares = np.arange(2 * cycles + 1), np.angle(spectra[cycles]) / np.pi
    swings = (-1.0) ** count * np.minimum((1 - count / len(count)) / _SOFT, 1) / 2
    firsts, signs = (0.5 - shares) % 1, np.where((0.5 - shares) % 2 < 1, 1, -1)

    def wave(half: float, strength: float) -> SwitchingSequence:
        lengths = (half * np.where(count, 1, first) for first in firsts)
        return SwitchingSequence(
            tuple(np.column_stack([x, 0.5 + sign * strength * swings]) for x, sign in zip(lengths, signs, strict=True))
        )

    return [wave(x * sequence.span / (2 * cycles), y) for x, y in itertools.product(_PACES, _STRENGTHS)]


def _drawn(sequence: SwitchingSequence, rng: np.random.Generator) -> _Mutation:
    """Return a mutation of a stretch that begins and ends at switches of one disturbance."""
    count = len(sequence.dwells)
    guide = int(rng.integers(count))
    rows, channels = sequence.dwells[guide], (np.arange(count) == guide) | (rng.random() < 0.5)
    lags, size = np.append(0, rows[:, 0].cumsum()), 10 ** rng.uniform(-2.5, -0.4) * rng.normal()
    first = int((len(rows) + 1) ** rng.random()) - 1 if rng.random() < 0.5 else int(rng.integers(len(rows)))
    last = min(first + int((len(rows) + 1) ** rng.random()), len(rows))
    if rng.random() < 0.25:  # up to a like switch
        high = rows[:, 1] > rows[first : first + 8, 1].mean()
        like = first + 1 + np.flatnonzero((high[first + 1 :] == high[first]) & (np.diff(high)[first:]))
        last = like[min(int(rng.geometric(0.6)), len(like)) - 1] if len(like) else last
        times = int(_MOST_REPEATS ** rng.random()) + 1 if rng.random() < 0.75 else 0
        return _Mutation(lambda x: np.tile(x, (times, 1)), lags[first], lags[last], channels)
    first, last = first * (rng.random() < 0.7), last if rng.random() < 0.7 else len(rows)
    middle = (rows[first:last, 1].min() + rows[first:last, 1].max()) / 2
    higher, lower = [(1, 1), (1, 0), (0, 1), (1, -1)][rng.integers(4)]
    tapered = rng.random() < 0.3

    def weights(x: Array) -> Array:
        taper = x[:, 0].cumsum() / x[:, 0].sum() if tapered else 1.0
        return np.asarray(size * taper * np.where(x[:, 1] > middle, higher, lower))

    def stretched(x: Array) -> Array:
        return np.column_stack([x[:, 0] * np.exp(2 * weights(x)), x[:, 1]])

    def raised(x: Array) -> Array:
        return np.column_stack([x[:, 0], (x[:, 1] + weights(x)).clip(0, 1)])

    def joined(x: Array) -> Array:
        return SwitchingSequence((x,)).tidied(abs(size) ** 0.5).dwells[0]

    def shifted(x: Array) -> Array:
        """Move the switches, and keep the stretch as long as it is."""
        moves = np.minimum(x[:-1, 0], x[1:, 0]) * (2 * size * np.where(x[:-1, 1] > x[1:, 1], higher, lower)).clip(
            -0.5, 0.5
        )
        return np.column_stack([x[:, 0] + np.diff(moves, prepend=0, append=0), x[:, 1]])

    def kicked(x: Array) -> Array:
        """Begin each dwell at the end of the range that it heads for, so that a lag gets there sooner."""
        rises = x[:, 1] > np.append(x[1:, 1], middle)
        shares = min(abs(size), 0.5) * (np.where(rises, higher, lower) != 0)
        levels = (x[:, 1] - _RETREAT * shares * (rises - x[:, 1])).clip(0, 1)
        return interleave(np.column_stack([x[:, 0] * (1 - shares), levels]), np.column_stack([x[:, 0] * shares, rises]))

    def rounded(x: Array) -> Array:
        return np.column_stack([x[:, 0], np.where(weights(x) != 0, x[:, 1].round(), x[:, 1])])

    changes = [stretched] * 4 + [raised] * 4 + [shifted] * 3 + [kicked] * 2 + [joined, rounded]
    return _Mutation(changes[rng.integers(len(changes))], lags[first], lags[last], channels)
