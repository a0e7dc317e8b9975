"""The boundary of the reachable set of a loop with two states.

The disturbances act on one state, the driven one. The other, the position, moves one way on each side of a curve. Of
all the paths that leave a turning point, the one that pushes the driven state as hard as it can in the direction of
travel cannot be crossed from inside, so it encloses all the others up to its next turning point. Swings under this
relay feedback therefore grow from rest towards a cycle that bounds all that can be reached, or grow without end
(Bulgakov's problem of the accumulation of disturbances). A signal that is one of the states peaks on that cycle.

The rates must be affine in each disturbance, so that the hardest push is at a corner of their box.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.integrate import odeint

from .model import UnsuitableError, Worst, clip, staircase

CONVERGED = 1e-3  # the extrapolated remainder of the peaks' geometric series, as a share of the peak
STILL = 1e-6  # a swing that slows to this share of its top speed has come to a steady state
MOST_SWINGS = 1200
MOST_STRETCHES = 14  # of one swing; each is twice as long as the last


@dataclass(frozen=True)
class _Swing:
    """A path from one turning point to the next, with the corner that is kept for each duration."""

    end: np.ndarray
    peak: float
    durations: np.ndarray
    corners: np.ndarray
    escaped: bool


def _swing(model, p, driven, start, push, travel):
    """Follow the relay, whose push has the sign `push`, while the position's rate has the sign `travel`."""
    corners = list(itertools.product(*((bounds.low, bounds.high) for bounds in model.disturbances)))
    hardest = max if push > 0 else min

    def flow(x, _):
        x = x.tolist()
        if max(map(abs, x)) > model.escape:
            x = clip(x, -model.escape, model.escape)
        return hardest((model.flow(x, d, p) for d in corners), key=lambda rates: rates[driven])

    def follow(x, grid):
        return odeint(flow, x, grid, rtol=1e-8, atol=1e-10, mxstep=10**6)

    times, path, escaped = np.zeros(1), start[None], False
    for stretch in range(MOST_STRETCHES):
        grid = times[-1] + model.step * np.arange(72 * 2**stretch)
        times = np.append(times, grid[1:])
        path = np.vstack([path, follow(path[-1], grid)[1:]])
        speed = travel * model.flow(clip(path.T, -model.escape, model.escape), corners[0], p)[1 - driven]
        fastest = np.maximum.accumulate(speed)
        outside = np.abs(path).max(axis=1) > model.escape
        # A tracking integrator comes to rest behind a shut valve, though the driven state may still be running away.
        moves = np.abs(np.diff(path[:, driven], prepend=start[driven]))
        resting = (speed < STILL * fastest) & (moves <= np.sqrt(STILL) * np.maximum.accumulate(moves))
        ends = np.flatnonzero((outside | ((resting | (speed < -STILL * fastest)) & (fastest > 0)))[2:]) + 2
        if ends.size:
            break
    else:
        raise UnsuitableError("a swing does not end")
    last = ends[0]
    times, path, escaped = times[: last + 1], path[: last + 1], outside[last]
    if speed[last] < 0 < speed[last - 1] and not escaped:
        times[-1] = times[-2] + model.step * max(speed[last - 1] / (speed[last - 1] - speed[last]), 1e-6)
        path[-1] = follow(path[-2], times[-2:])[-1]
    path = clip(path, -model.escape, model.escape)

    pushes = push * np.array([model.flow(path.T, d, p)[driven] for d in corners])
    best = pushes.argmax(axis=0)
    cells = np.flatnonzero(np.diff(best))
    lead = pushes[best[cells], cells] - pushes[best[cells + 1], cells]
    deficit = pushes[best[cells + 1], cells + 1] - pushes[best[cells], cells + 1]
    switches = times[cells] + np.diff(times)[cells] * lead / (lead + deficit)
    durations = np.diff([0.0, *switches, times[-1]])
    kept = np.array(corners)[np.append(best[0], best[cells + 1])]
    return _Swing(path[-1], float(np.max(model.signal(path.T, p))), durations, kept, escaped)


def worst(model, p=None, *, driven=1, generous=None):
    """Return the worst case. It is infinite if the signal passes twice `generous` and its growth is speeding up."""
    p = p or {}
    nudged = model.flow(1e-6 * np.eye(2)[driven], [0.0] * len(model.disturbances), p)
    orientation = np.sign(nudged[1 - driven])
    x, swings, peaks = np.zeros(2), [], [0.0, 0.0]

    def history():
        edges = np.cumsum(np.concatenate([[0.0], *(swing.durations for swing in swings)]))
        return staircase(edges, np.vstack([swing.corners for swing in swings]))

    while len(swings) < MOST_SWINGS:
        for push in (-1, 1):
            swings.append(_swing(model, p, driven, x, push, push * orientation))
            x = swings[-1].end
            if swings[-1].escaped:
                break
        peaks.append(max(swing.peak for swing in swings[-2:]))
        earlier, rise = np.diff(peaks[-3:])
        growing = swings[-1].escaped or (len(peaks) > 5 and rise > earlier)
        if generous and growing and peaks[-1] > 2 * generous:
            return Worst(np.inf, *history(), p, generous)
        if swings[-1].escaped:
            raise UnsuitableError("the plant escapes on the side that has no limit")
        if len(peaks) > 4 and abs(rise) < 1e-5 * peaks[-1]:
            return Worst(max(peaks), *history(), p)
        if len(peaks) > 5 and 0 < rise < earlier:
            remainder = rise**2 / (earlier - rise)
            if max(remainder, rise) < CONVERGED * peaks[-1]:
                return Worst(peaks[-1] + remainder, *history(), p)
    raise UnsuitableError("the swings neither converge nor escape")


def threshold(build, low, high, **options):
    """Return, to about 2 %, the size at which the truth of the model `build(size)` turns infinite."""
    while high > 1.04 * low:
        middle = np.sqrt(low * high)
        if np.isinf(worst(build(middle), **options).value):
            high = middle
        else:
            low = middle
    return np.sqrt(low * high)
