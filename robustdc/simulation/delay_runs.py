"""Runs with the true dead times, by the method of steps (Bellen and Zennaro 2003).

Within one dead time, what leaves each pipe has already entered it. So the loop is cut open at its delays, and the
outlets drive it as further disturbances. What has entered is kept against the distance that the pipe's content has
moved, in lengths of the pipe, which makes a dead time that varies act as plug flow.
"""

from __future__ import annotations

import math

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.model.delays import positions
from robustdc.simulation.extremes import dense
from robustdc.simulation.integrators.base import RUNAWAY, Frame, Tops
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import (
    WORKING,
    DivergenceError,
    Path,
    Run,
    integrate,
    read_run,
    runs_away,
    segments_of,
    simulate,
)
from robustdc.simulation.waveform import SAME_INSTANT, Waveform, distinct, interleave

#: The most that a step may be: of the shortest dead time, and in radians of a ringing mode and of any other.
_OF_DELAY, _OF_RINGING, _OF_LAG = 1 / 8, 0.05, 0.5
#: The steps are shortened until straight lines between them follow each inlet to this share of its range.
_ACCURACY = 1e-4
_MAX_STEPS, _MAX_WINDOWS = 1_000_000, 200_000
_NUDGE = 1e-7  # of a step: to either side of a jump
#: A peak between two steps is a spike if it stands this share of the range above both, and gets instants `_AROUND` it.
_SPIKE, _AROUND = 2e-3, np.geomspace(1e-4, 1, 40)
#: A corner gets an instant at the outlet if a step would cut off this share of the range; so many of them at most.
_SHARP, _CORNERS = 1e-3, 100
#: A step in which a timer switches is cut into so many parts, so many times over.
_PARTS, _ZOOMS = 12, 5


def replay(
    point: OperatingPoint,
    waveform: Waveform,
    tolerance: float,
    state: Array | None = None,
    watched: Array | None = None,
) -> Run:
    """Run like `simulate`, but with the true dead times if the loop has any."""
    if not point.loop.delayed:
        return simulate(point, waveform, tolerance, state, watched)
    if (delays := point.delay_loop).negligible:  # callers count on the close instants of the method of steps
        grid = dense(point, waveform).split(np.linspace(0, waveform.duration, 200))
        return simulate(point, grid, tolerance, state, watched)
    if waveform.duration > _MAX_WINDOWS * delays.times.min():
        raise SimulationError(f"the run lasts more than {_MAX_WINDOWS} dead times. Model so short a delay as a lag.")
    speed = max(
        np.abs(delays.poles.imag).max() / _OF_RINGING,
        np.abs(delays.poles).max() / _OF_LAG,
        1 / (_OF_DELAY * delays.times.min()),
        1 / point.frame(WORKING).longest,  # a timer may send something brief into a pipe
    )
    finest = (
        waveform.duration * len(point.state) / (10 * _MAX_STEPS)
        if len(point.state) > 10
        else waveform.duration / _MAX_STEPS
    )
    step = max(1 / speed, finest)
    state = point.state if state is None else state
    run, error = (first := _Steps(point, waveform, tolerance, state, step, watched)).run()
    finer = max(step * max(math.sqrt(_ACCURACY / error), 0.1), finest) if error > _ACCURACY else step
    if len(spikes := first.spikes(run)) or finer < step / 1.5:
        around = step * np.concatenate([[0], _AROUND, -_AROUND])
        run, _ = _Steps(point, waveform.split(np.add.outer(spikes, around).ravel()), tolerance, state, finer).run()
    return run


class _Pipe:
    """What has entered one delay and not yet left it, as straight lines over the distance moved."""

    def __init__(self, content: Array, inlet: float) -> None:
        self.moved, self._range = 0.0, (inlet, inlet)
        self._parts = [(np.append(-positions(len(content))[::-1], 0.0), np.append(content[::-1], inlet))]
        self._recent = self._parts[0]

    def edges(self, scale: float, step: float) -> Array:
        """Return how far the content must move on for each jump, and each corner that a `step` would cut, to leave."""
        places, values = self._recent
        lengths, rises = places[1:] - places[:-1], values[1:] - values[:-1]
        jumps, lasting = (lengths == 0) & (np.abs(rises) > 1e-7 * scale), lengths > _NUDGE * step
        slopes = rises[lasting] / lengths[lasting]
        cuts = np.abs(slopes[1:] - slopes[:-1]) * step / 4
        self._range = min(self._range[0], values.min()), max(self._range[1], values.max())
        sharp = (cuts > _SHARP * max(scale, self._range[1] - self._range[0])).nonzero()[0]
        corners = places[1:][lasting][sharp[cuts[sharp].argsort()[-_CORNERS:]]]
        return np.concatenate([places[1:][jumps], corners]) + 1 - self.moved

    def outlet(self, ahead: Array) -> Array:
        """Return what leaves once the content has moved on by `ahead`."""
        return np.asarray(np.interp(self.moved - 1 + ahead, *self._recent))

    def fill(self, ahead: Array, values: Array) -> None:
        """Move the content on, while `values` enter."""
        self._parts.append((self.moved + ahead, values))
        self.moved += ahead[-1]
        first = max(int(np.searchsorted(self._recent[0], self.moved - 1.001)) - 1, 0)
        places, known = (x[first:] for x in self._recent)
        self._recent = np.append(places, self._parts[-1][0]), np.append(known, _of_equal_area(ahead, values))

    def record(self) -> tuple[Array, Array, int]:
        """Return the distances and the values of all that was ever inside, and how many of them were there at first."""
        places, values = (np.concatenate(x) for x in zip(*self._parts, strict=True))
        return places, values, len(self._parts[0][0])


class _Steps:
    def __init__(
        self,
        point: OperatingPoint,
        waveform: Waveform,
        tolerance: float,
        state: Array,
        step: float,
        watched: Array | None = None,
    ) -> None:
        self._point, self._waveform, self._step = point, waveform, step
        (self._loop, self._inlets), delays = point.loop.opened, point.delay_loop
        n, frame, rows = len(self._loop.equations.guess), point.frame(tolerance), point.loop.equations.states.rows
        fastest = float(max(np.abs(delays.poles).max(), 1 / delays.times.max()))
        at = frame.parameters, frame.steady[:n], frame.scale[:n], delays.sizes
        self._frame = Frame(*at, fastest, tolerance, frame.longest)
        self._z, self._times, self._scales = state[:n], delays.times, point.scale[delays.outlets]
        self._rows = [[*rows.get(f"{x.name}.line", ()), *rows[x.name]] for x in point.loop.equations.delays]
        first = self._inlets(self._z, np.append(point.disturbances, state[delays.outlets]), point.parameters)
        self._pipes = [_Pipe(state[own], inlet) for own, inlet in zip(self._rows, first, strict=False)]
        self._watched, self._tops = None, list[Tops]()
        rough = point.loop.linear and tolerance > WORKING  # such a loop's poles set the step, so it hides only a little
        if watched is not None and self._loop.watches and not rough:
            whole, opened = point.loop.equations.signals.labels, self._loop.equations.signals.labels
            names = {*(whole[row] for row in watched), *(x.delay.signal for x in point.loop.equations.delays)}
            self._names = [name for name in opened if name in names and name in whole]
            self._watched = np.array([opened.index(name) for name in self._names]) if self._names else None

    def spikes(self, run: Run) -> Array:
        """Return the instants at which a watched signal or an inlet has an extreme that the run does not show."""
        if not self._tops:
            return np.zeros(0)
        shown = run.table()[1][:, [self._point.loop.equations.signals.labels.index(name) for name in self._names]]
        low, high = shown.min(axis=0), shown.max(axis=0)
        times, values = np.array([x.times for x in self._tops]), np.array([x.values for x in self._tops])
        slack, best = _SPIKE * (high - low) + 1e-12 * np.abs(high), (values.argmax(axis=0), np.arange(2 * len(low)))
        return np.unique(times[best][values[best] > np.concatenate([slack - low, slack + high])])

    def run(self) -> tuple[Run, float]:
        """Return the run, and how closely its steps follow the inlets."""
        point, waveform, now, reason = self._point, self._waveform, 0.0, ""
        windows: list[tuple[Waveform, Path]] = []
        point.loop.simulations += 1
        while now < waveform.duration and len(windows) < 2 * _MAX_WINDOWS:
            windows.append(self._window(now))
            now, path = windows[-1][0].duration, windows[-1][1]
            if not (np.abs(path.ends[-1] - self._frame.steady) < RUNAWAY * self._frame.scale).all():
                reason = path.reason
                break
            self._z = path.ends[-1]
            self._tops += path.tops
        m, stretches = len(point.disturbances), [stretch for stretch, _ in windows]
        times = np.concatenate([[0], *(stretch.times[1:] for stretch in stretches)])
        whole = Waveform(
            times, np.vstack([x.start[:, :m] for x in stretches]), np.vstack([x.end[:, :m] for x in stretches])
        )
        states, error = np.empty((2 * len(whole.start), len(point.state))), 0.0
        states[:, : len(self._z)] = np.vstack([interleave(path.starts, path.ends) for _, path in windows])
        for pipe, rows, scale in zip(self._pipes, self._rows, self._scales, strict=True):
            places, values, first = pipe.record()
            moved, entered = places[first:], values[first:]
            moved = moved + _NUDGE * np.outer(moved[1::2] - moved[::2], [1, -1]).ravel()
            states[:, rows] = np.interp(moved[:, None] - positions(len(rows)), places, values)
            with np.errstate(all="ignore"):
                error = max(error, _straightness(times, entered) / (np.ptp(entered) + 1e-9 * scale))
        run = read_run(point, whole, states[::2], states[1::2])
        if len(run.end) < len(whole.start) or now < waveform.duration:
            raise DivergenceError(reason or runs_away(np.append(times, now)[len(run.end) :]), waveform, run)
        return run, error

    def _window(self, now: float) -> tuple[Waveform, Path]:
        """Run on for the shortest dead time. Where the dead times vary, they are guessed and the run is repeated."""
        waveform, count, p = self._waveform, len(self._pipes), self._point.parameters
        end, closer = now + self._times.min(), np.zeros(0)
        for _ in range(8 + _ZOOMS):
            end = waveform.duration if end > waveform.duration * (1 - 1e-12) else end
            corners = waveform.times[slice(*np.searchsorted(waveform.times, [now, end]))]
            edges = [
                now + x.edges(scale, self._step / time) * time
                for x, scale, time in zip(self._pipes, self._scales, self._times, strict=True)
            ]
            inner = np.concatenate(
                [self._step * np.arange(now // self._step, end / self._step), corners, closer, *edges]
            )
            inner = inner[(inner > now * (1 + 10 * SAME_INSTANT)) & (inner < end * (1 - 10 * SAME_INSTANT))]
            stretch = segments_of(self._loop, waveform.on(distinct(np.concatenate([[now, end], inner]))))[0]
            lengths = np.diff(stretch.times)[:, None]
            ahead = (stretch.times[:, None] - now) / self._times
            for _ in range(6):
                nudge = _NUDGE * np.diff(ahead, axis=0)
                pairs = (stretch.start, ahead[:-1] + nudge), (stretch.end, ahead[1:] - nudge)
                levels = [
                    np.column_stack([d, *(x.outlet(y) for x, y in zip(self._pipes, at.T, strict=True))])
                    for d, at in pairs
                ]
                driven = Waveform(stretch.times, *levels)
                path = integrate(
                    self._loop, segments_of(self._loop, driven)[1], self._frame, self._z, now, watched=self._watched
                )
                seen = self._inlets.many(interleave(path.starts, path.ends), interleave(*levels), p)
                if not (seen[:, count:] > 0).all():  # a dead time that vanishes, or a run that has failed
                    path.ends[np.argmin((seen[:, count:] > 0).all(axis=1)) // 2 :] = np.nan
                    break
                guess, speeds = ahead, 1 / seen[:, count:]
                ahead = np.vstack([0 * ahead[0], np.cumsum(lengths * (speeds[::2] + speeds[1::2]) / 2, axis=0)])
                if np.abs(ahead - guess).max() < 1e-6:
                    break
            if ahead[-1].max() > 1 + 1e-6:
                end = now + 0.9 * (end - now) / ahead[-1].max()
            elif len(more := self._about_switches(driven, path)):
                closer = np.append(closer, more)
            else:
                break
        for index, pipe in enumerate(self._pipes):
            pipe.fill(interleave(ahead[:-1, index], ahead[1:, index]), seen[:, index])
        self._times = seen[-1, count:]
        return driven, path

    def _about_switches(self, driven: Waveform, path: Path) -> Array:
        """Return more instants in the steps in which a timer may switch. A chord would change what it sends in."""
        if not (self._loop.timed or self._loop.phases):
            return np.zeros(0)
        states, levels = interleave(path.starts, path.ends), interleave(driven.start, driven.end)
        cells = self._loop.timer_switches(states, levels, self._point.parameters)[::2]
        cells &= driven.lengths > 2 * self._step / _PARTS**_ZOOMS
        return (driven.times[:-1][cells, None] + driven.lengths[cells, None] * np.arange(1, _PARTS) / _PARTS).ravel()


def _of_equal_area(places: Array, values: Array) -> Array:
    """Return the starts and ends of a curve's chords, moved so that the area under them is the curve's."""
    lengths = places[1::2] - places[::2]
    before, after = lengths[:-1], lengths[1:]
    with np.errstate(all="ignore"):
        moves = np.diff((values[1::2] - values[::2]) / lengths) * (before**3 + after**3) / (6 * (before + after) ** 2)
    smooth = (np.abs(values[2::2] - values[1:-1:2]) <= np.abs(moves)) & (before < 1e3 * after) & (after < 1e3 * before)
    rises = np.abs(values[1::2] - values[::2])
    smooth &= np.abs(moves) <= np.maximum(rises[:-1], rises[1:]) / 2  # or else a jump lies within the shorter chord
    moved = values.copy()
    moved[1:-1] -= np.where(smooth, moves, 0).repeat(2)
    return moved


def _straightness(times: Array, values: Array) -> float:
    """Return the root mean square distance of a curve from its chords, given its values at their starts and ends."""
    lengths = np.diff(times)
    slopes, shorter = (values[1::2] - values[::2]) / lengths, np.minimum(lengths[1:], lengths[:-1])
    return float(np.sqrt((np.square(np.diff(slopes) * shorter / 8) @ shorter) / times[-1]))
