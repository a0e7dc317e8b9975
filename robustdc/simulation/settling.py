"""Tests of stability by runs, where the eigenvalues of one linearisation do not decide it."""

from __future__ import annotations

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError, UnstableError
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import TIGHT, DivergenceError, Run
from robustdc.simulation.waveform import Waveform

#: A signal has settled once it moves by less than this share of its peak. A run is doubled so often at most.
SETTLED, DOUBLINGS = 1e-4, 6
_EVEN = np.linspace(0, 1, 400)
_MEMORIES, _FAR = 16, 30  # how long a departure from a kink is followed, and how many times as large it must become
_KICK = 0.01  # of each state's scale
_ON_A_KINK = 1e-3  # of what that moves the kink's argument by


def check_stable(point: OperatingPoint) -> None:
    """Raise `UnstableError` if a sampled loop with dead time, which has no exact map, is unstable in a run."""
    state, rows = point.state + _kick(point), np.arange(len(point.nominal))
    if point.delay_loop.multiplier is None and until_settled(point, point.disturbances, state, rows)[1] is None:
        raise UnstableError("the closed loop is unstable with its true dead time: a small departure from rest grows.")


def check_both_sides(point: OperatingPoint) -> None:
    """Raise `UnstableError` if the loop rests on a kink, and is unstable on its other side."""
    if not (point.loop.nonsmooth and (arguments := point.loop.kinks.arguments)):
        return
    kick = _kick(point)
    at_rest, beside = (arguments(z, point.disturbances, point.parameters) for z in (point.state, point.state + kick))
    with np.errstate(invalid="ignore"):
        on_a_kink = (np.abs(at_rest) < _ON_A_KINK * np.abs(beside - at_rest)).any()
    if on_a_kink and (_escapes(point, kick) or _escapes(point, -kick)):
        raise UnstableError("the closed loop rests on a kink, and is unstable: a small departure from rest grows.")


def _kick(point: OperatingPoint) -> Array:
    """Return a small departure of all the states. No disturbance need reach the mode that is unstable."""
    return _KICK * point.scale * np.random.default_rng(0).uniform(0.5, 1, len(point.state))


def _escapes(point: OperatingPoint, kick: Array) -> bool:
    """Say whether the loop goes far from rest and does not turn back. Its way back may be far slower than its poles."""
    times = _EVEN * _MEMORIES * point.linear.horizon
    try:
        run = replay(
            point, Waveform.steps(times, np.tile(point.disturbances, (len(times) - 1, 1))), TIGHT, point.state + kick
        )
    except DivergenceError:
        return True
    distances, shares = np.abs((run.states - point.state) / kick).max(axis=1), run.times[1:] / times[-1]
    middle, late = (distances[(shares > x) & (shares <= x + 0.25)].max() for x in (0.25, 0.75))
    return bool(late > max(_FAR, 0.99 * middle))


def until_settled(point: OperatingPoint, level: Array, state: Array, rows: Array) -> tuple[float, Run | None]:
    """Hold a level for longer and longer. Return the time, and the run in which `rows` settle; None if they grow."""
    duration = point.linear.horizon
    for remaining in reversed(range(DOUBLINGS)):
        try:
            run = replay(point, Waveform.steps(np.array([0, duration]), level[None]), TIGHT, state)
        except DivergenceError:
            return duration, None
        moved, shares = run.end[:, rows] - point.nominal[rows], run.times[1:] / duration
        middle, late = (np.ptp(moved[(shares > x) & (shares <= x + 0.25)], axis=0) for x in (0.25, 0.75))
        unsettled = late > SETTLED * np.abs(moved).max(axis=0) + 1e-11 * np.abs(point.nominal[rows])
        if not unsettled.any():
            return duration, run
        if (late > (3 if remaining else 0.95) * middle)[unsettled].any():
            return duration, None
        duration *= 2
    raise SimulationError("with its true dead time, the loop rings for too long to be followed to its end.")
