"""Time runs of the closed loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.simulation.integrators.base import RUNAWAY, Frame, Tape, Tops
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import SAME_INSTANT, Waveform, interleave, on_multiples

#: Integration tolerances, as shares of each state's scale.
LOOSE, ROUGH, WORKING, TIGHT = 1e-3, 1e-5, 1e-6, 1e-8
MAX_SEGMENTS = 2_000_000
_MAX_KEPT, _BLOCK = 5_000_000, 8192  # segments times signals; segments
_PICKS = (np.argmin, np.argmax)


@dataclass(frozen=True, eq=False)
class Run:
    """Every signal at the start and at the end of each segment, shaped (segments, signals)."""

    times: Array
    start: Array
    end: Array
    #: At the end of each segment.
    states: Array

    @classmethod
    def joined(cls, parts: Sequence[Run]) -> Run:
        """Return runs that follow one another as one."""
        if len(parts) == 1:
            return parts[0]
        times = np.concatenate([parts[0].times[:1], *(part.times[1:] for part in parts)])
        return cls(times, *(np.concatenate([getattr(x, name) for x in parts]) for name in ("start", "end", "states")))

    def part(self, first: int, last: int) -> Run:
        """Return the segments from `first` up to `last`."""
        return Run(self.times[first : last + 1], self.start[first:last], self.end[first:last], self.states[first:last])

    def table(self) -> tuple[Array, Array]:
        """Return times and signals in order, with each instant twice: before and after any jump."""
        return interleave(self.times[:-1], self.times[1:]), interleave(self.start, self.end)

    def at(self, times: Array) -> Array:
        """Return the signals just before those of its instants that are nearest to `times`."""
        return self.end[np.searchsorted((self.times[:-1] + self.times[1:]) / 2, times) - 1]


class DivergenceError(SimulationError):
    """A run that failed, with its disturbances and the part that was completed."""

    def __init__(self, message: str, waveform: Waveform, partial: Run | None = None) -> None:
        super().__init__(message)
        self.waveform, self.partial = waveform, partial


def simulate(
    point: OperatingPoint,
    waveform: Waveform,
    tolerance: float = WORKING,
    state: Array | None = None,
    watched: Array | None = None,
) -> Run:
    """Run from the steady state, or from `state`, and read the loop at the waveform's and the sampling instants.

    If those are too many to keep, the sampling instants are thinned to the ones at which some signal has an extreme.
    A compiled loop adds the instants in between at which the signals `watched` peak, however briefly.
    """
    fine, segments = segments_of(point.loop, waveform)
    point.loop.simulations += 1
    frame, thin = point.frame(tolerance), bool(point.loop.periods) and len(segments) * len(point.nominal) > _MAX_KEPT
    size, parts, z = _BLOCK if thin else len(segments), [], point.state if state is None else state
    for first in range(0, len(segments), size):
        block = slice(first, first + size)
        stretch = Waveform(fine.times[first : first + size + 1], fine.start[block], fine.end[block])
        path = integrate(point.loop, segments[block], frame, z, stretch.times[0], watched=watched)
        part = read_run(point, stretch, path.starts, path.ends)
        done = len(part.end)
        part = _with_tops(point, stretch, part, path.tops, watched) if done and watched is not None else part
        parts.append(_thinned(part, waveform.times) if thin and done else part)
        if done < len(stretch.start):
            raise DivergenceError(path.reason or runs_away(stretch.times[done : done + 2]), waveform, Run.joined(parts))
        z = part.states[-1]
    problem, elsewhere = point.loop.problem, state is not None and state is not point.state and not waveform.times[0]
    if problem.plant.period and problem.initial and elsewhere:  # its first states are gone as soon as the run begins
        parts[0].start[:1] = point.loop.read_live(
            np.atleast_2d(np.asarray(state)), point.disturbances[None], point.parameters
        )
    return Run.joined(parts)


def simulate_each(
    point: OperatingPoint, times: Array, levels: Array, tolerance: float, states: Array
) -> tuple[Array, Array, Array]:
    """Run from each of `states` along straight lines through its `levels`, shaped (runs, times, disturbances).

    Returns the instants, and the states and the signals at the end of each segment, shaped (runs, segments, ...). A
    run that breaks down is NaN throughout. Short runs cost several times less so than one by one.
    """
    loop, frame, (count, _, m) = point.loop, point.frame(tolerance), levels.shape
    side_by_side = levels.swapaxes(0, 1).reshape(len(times), -1)
    fine, wide = segments_of(loop, Waveform(times, side_by_side[:-1], side_by_side[1:]))
    start, end = (x.reshape(len(wide), count, m).swapaxes(0, 1) for x in (fine.start, fine.end))
    shared = np.broadcast_to(wide, (count, *wide.shape))
    segments = np.concatenate([shared[..., :1], start, end, shared[..., 1 + 2 * count * m :]], axis=2)
    loop.simulations += count
    ends = np.array([integrate(loop, own, frame, z, times[0]).ends for own, z in zip(segments, states, strict=True)])
    sound = (np.abs(ends - point.state) < RUNAWAY * point.scale).all(axis=(1, 2))
    signals = np.full((count, len(wide), len(point.nominal)), np.nan)
    if sound.any():
        read = loop.read(np.concatenate(ends[sound]), np.concatenate(end[sound]), point.parameters)
        signals[sound] = read.reshape(-1, *signals.shape[1:])
    broken = ~np.isfinite(signals).all(axis=(1, 2))
    ends[broken], signals[broken] = np.nan, np.nan
    return fine.times, ends, signals


def read_run(point: OperatingPoint, waveform: Waveform, starts: Array, ends: Array) -> Run:
    """Return the run with these states at the starts and ends of the waveform's segments, as far as it is sound."""
    done = sound_count(point, ends)
    start = end = np.empty((0, len(point.nominal)))
    if done:
        states = np.concatenate([starts[:done], ends[:done]])
        levels = np.concatenate([waveform.start[:done], waveform.end[:done]])
        signals = point.loop.read(states, levels, point.parameters)
        start, end = signals[:done], signals[done:]
        if point.loop.equations.held and (live := point.loop.ends_live(waveform.times[1 : done + 1])).any():
            end[live] = point.loop.read_live(ends[:done][live], waveform.end[:done][live], point.parameters)
        if not np.isfinite(signals).all():
            done = _leading(np.isfinite(start).all(axis=1) & np.isfinite(end).all(axis=1))
    return Run(waveform.times[: done + 1], start[:done], end[:done], ends[:done])


def _with_tops(point: OperatingPoint, waveform: Waveform, run: Run, found: list[Tops], rows: Array) -> Run:
    """Return the run with an instant at each top that is higher than all that it shows."""
    if not found:
        return run
    times, states, values = found[0]
    if len(found) > 1:
        best = np.argmax([x.values for x in found], axis=0), np.arange(2 * len(rows))
        times, states, values = (np.array(x)[best] for x in zip(*found, strict=True))
    shown = np.concatenate([run.start[:, rows], run.end[:, rows]])
    low, high = shown.min(axis=0), shown.max(axis=0)
    rounding = 1e-9 * (high - low) + 1e-14 * np.abs(high)
    higher = (values > np.concatenate([rounding - low, rounding + high])).nonzero()[0]
    if not len(higher):
        return run
    higher = higher[times[higher].argsort(kind="stable")]
    times = times[higher]
    cells = run.times[1:-1].searchsorted(times)
    since, left = times - run.times[cells], run.times[cells + 1] - times
    kept = (
        np.minimum(np.minimum(since, left), times - np.concatenate([[-1.0], times[:-1]])) > 100 * SAME_INSTANT * times
    )
    if not kept.any():
        return run
    times, cells, states = times[kept], cells[kept], states[higher[kept]]
    shares = (since / (since + left))[kept, None]
    levels = waveform.start[cells] + shares * (waveform.end[cells] - waveform.start[cells])
    signals = point.loop.read(states, levels, point.parameters)
    instants = np.concatenate([run.times, times])
    order = np.argsort(instants, kind="stable")
    old = order < len(run.times)
    starts, ends = np.where(old, order, order - 1)[:-1], order[1:] - 1
    return Run(
        instants[order],
        np.concatenate([run.start, signals])[starts],
        np.concatenate([run.end, signals])[ends],
        np.concatenate([run.states, states])[ends],
    )


def _thinned(run: Run, asked: Array) -> Run:
    """Join segments, keeping the instants `asked` for and those of each signal's lowest and highest value."""
    extremes = [pick(values, axis=0) + shift for shift, values in enumerate((run.start, run.end)) for pick in _PICKS]
    nearest = np.searchsorted((run.times[:-1] + run.times[1:]) / 2, asked)
    kept = np.unique(np.concatenate([[0, len(run.end)], nearest, *extremes]))
    return Run(run.times[kept], run.start[kept[:-1]], run.end[kept[1:] - 1], run.states[kept[1:] - 1])


class Piece(NamedTuple):
    """Segments that the integrator takes in one call, and the blocks run before them, each with the state it met."""

    segments: slice
    jumped: list[tuple[int, Array]]
    tape: Tape


def runs_away(span: Array) -> str:
    """Return the message for a run that fails between two instants."""
    return (
        f"the simulation breaks down between t = {span[0]:.6g} and {span[1]:.6g}: "
        "a state runs away, or the model gives NaN."
    )


def sound_count(point: OperatingPoint, states: Array) -> int:
    """Return how many states come before the first that is NaN or has run away."""
    near = np.abs(states - point.state) < RUNAWAY * point.scale
    return len(states) if near.all() else _leading(near.all(axis=1))


def _leading(flags: Any) -> int:
    return len(flags) if flags.all() else int(np.argmin(flags))


def segments_of(loop: ClosedLoop, waveform: Waveform) -> tuple[Waveform, Array]:
    """Return the waveform split at the sampling instants, and its segments as the integrators take them."""
    periods, first = loop.periods, waveform.times[0]
    count = len(waveform.start) + sum((waveform.duration - first) / period for period in set(periods))
    if count > MAX_SEGMENTS:
        raise SimulationError(
            f"the run needs {count:.3g} samples and the limit is {MAX_SEGMENTS}: the loop is too slow for its sampling."
        )
    if periods:
        waveform = waveform.split(
            np.concatenate([np.arange(first // t, waveform.duration / t) * t for t in set(periods)])
        )
    flags = [on_multiples(waveform.times[:-1], period)[:, None] for period in periods]
    return waveform, np.concatenate([waveform.lengths[:, None], waveform.start, waveform.end, *flags], axis=1)


class Path(NamedTuple):
    """The states at the segments' starts and ends, a controller's reason if one failed, and any watched tops."""

    starts: Array
    ends: Array
    reason: str
    tops: list[Tops]


def integrate(
    loop: ClosedLoop,
    segments: Array,
    frame: Frame,
    z: Array,
    began: float,
    *,
    taped: list[Piece] | None = None,
    watched: Array | None = None,
    pauses: Sequence[int] = (),
) -> Path:
    """Integrate in pieces, running between them the sampled blocks that the integrator cannot run. Fills `taped`."""
    integrator, tops = loop.integrator, list[Tops]()

    def advance(piece: slice, z: Array, clock: float, jumped: list[tuple[int, Array]]) -> tuple[Array, Array]:
        if watched is not None and loop.watches:
            starts, ends, seen = integrator.watch(z, segments[piece], frame, watched)
            tops.extend([Tops(seen.times + clock, seen.states, seen.values)] if seen else [])
        elif taped is None:
            starts, ends = integrator.advance(z, segments[piece], frame)
        else:
            starts, ends, tape = integrator.record(z, segments[piece], frame)
            taped.append(Piece(piece, jumped, tape))
        return starts, ends

    if loop.compiled and all(integrator.fused) and not pauses:
        return Path(*advance(slice(0, len(segments)), z, began, []), "", tops)
    m = (segments.shape[1] - 1 - len(loop.periods)) // 2
    flags = segments[:, 1 + 2 * m :]
    cuts = np.flatnonzero(flags[:, ~integrator.fused].any(axis=1))
    due, flags[cuts] = dict(zip(cuts.tolist(), flags[cuts].tolist(), strict=True)), 0
    starts, ends = np.full((2, len(segments), len(z)), np.nan)
    clock = began + segments[:, 0].cumsum() - segments[:, 0]
    with np.errstate(all="ignore"):
        for first, last in pairwise(sorted({0, *due, *pauses, len(segments)})):
            piece, jumped = slice(first, last), []
            for index in (index for index, flag in enumerate(due.get(first, ())) if flag):
                jumped.append((index, z))
                try:
                    z = loop.jumps[index](z, segments[first, 1 : 1 + m], frame.parameters)
                except SimulationError as error:  # a law that calls a solver has found no move
                    return Path(starts, ends, f"at t = {clock[first]:.6g}, {error}", tops)
            starts[piece], ends[piece] = advance(piece, z, clock[first], jumped)
            z = ends[last - 1]
            if not math.isfinite(z.sum()):
                break
    return Path(starts, ends, "", tops)
