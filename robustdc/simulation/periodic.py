"""The periodic steady state under a disturbance that repeats, and its stability."""

from __future__ import annotations

import numpy as np

from robustdc._values import Array
from robustdc.errors import SimulationError
from robustdc.simulation.delay_runs import replay
from robustdc.simulation.integrators.base import RUNAWAY
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.runs import DivergenceError, simulate
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform

_ITERATIONS, _REFRESHES = 30, 4
_KRYLOV, _NUDGE = 200, 1e-3
#: A long exact run lasts this many dead times, and between so many cycles.
_WINDOWS, _CYCLES = 3000, (12, 200)
_GROWING = 1.5  # from the first half of such a run to its last quarter


def _one_cycle(
    point: OperatingPoint, waveform: Waveform, tolerance: float, offset: Array, exact: bool = False
) -> Array:
    """Carry a state over the history, as an offset from the steady state in units of each state's scale."""
    run = (replay if exact else simulate)(point, waveform, tolerance, point.state + point.scale * offset)
    return np.asarray((run.states[-1] - point.state) / point.scale)


def periodic_state(
    point: OperatingPoint,
    waveform: Waveform,
    tolerance: float,
    guess: Array | None = None,
    accuracy: float = 0.0,
    *,
    exact: bool = False,
) -> Array:
    """Solve for plant and controller states that return, by shooting. Raises `SimulationError` if there are none.

    Broyden's method starts from the linearised loop's Jacobian. Where that fails to halve the step, a compiled loop
    gives the true one. `accuracy` is a share of the states' scales, by default ten times the tolerance.
    `exact` runs have the true dead times.
    """
    identity, units = np.eye(len(point.state)), point.balanced(point.state + point.scale)
    inverse = np.linalg.inv(identity - point.linear.transition(waveform.duration) * units / units[:, None])
    offset = 0 * point.state if guess is None else (guess - point.state) / point.scale
    gap, last = _one_cycle(point, waveform, tolerance, offset, exact) - offset, np.inf
    refreshes = _REFRESHES if point.loop.compiled and point.loop.exact else 0
    for _ in range(_ITERATIONS):
        step = inverse @ gap
        if np.abs(step).max() > last / 2 and refreshes:
            matrix = monodromy(point, TapedRun(point, waveform, tolerance, point.state + point.scale * offset))
            inverse, refreshes = np.linalg.pinv(identity - matrix, rcond=1e-13), refreshes - 1
            step = inverse @ gap
        if (last := np.abs(step).max()) <= (accuracy or 10 * tolerance) * (1 + np.abs(offset).max()):
            if np.abs(gap).max() > 100 * (accuracy or 10 * tolerance) * (1 + np.abs(offset).max()):
                break
            return np.asarray(point.state + point.scale * (offset + step))
        try:
            new = _one_cycle(point, waveform, tolerance, offset + step, exact) - offset - step
        except DivergenceError:  # the step was only a guess, so follow the loop's own motion instead
            step = gap
            new = _one_cycle(point, waveform, tolerance, offset + step, exact) - offset - step
        answer = inverse @ (gap - new)
        if abs(step @ answer) > 1e-3 * (step @ step):
            inverse = inverse + np.outer(step - answer, step @ inverse) / (step @ answer)
        offset, gap = offset + step, new
    name = point.loop.equations.states.labels[np.argmax(np.abs(gap))]
    raise SimulationError(f'no cyclic state was found in {_ITERATIONS} runs: "{name}" does not come back.')


def exact_drifts(point: OperatingPoint, cycle: Waveform, count: int, state: Array, tolerance: float) -> Array:
    """Return how far each of `count` cycles with the true dead times moves the state, in units of its scale."""
    run = replay(point, cycle.repeated(count), tolerance, state)
    ends = np.searchsorted((run.times[:-1] + run.times[1:]) / 2, np.arange(1, count + 1) * cycle.duration) - 1
    own = len(point.loop.opened[0].equations.guess)  # a pipe's content may jump at the very instant
    return np.asarray(np.abs(np.diff(run.states[ends, :own], axis=0) / point.scale[:own]).max(axis=1))


def affordable_cycles(point: OperatingPoint, cycle: Waveform) -> int:
    """Return how many cycles a long run with the true dead times takes."""
    return int(np.clip(_WINDOWS * point.delay_loop.times.min() / cycle.duration, *_CYCLES))


def check_exactly_attracting(point: OperatingPoint, cycle: Waveform, state: Array, tolerance: float) -> None:
    """Refuse a cycle that the true loop leaves. It starts from the approximation's, which is departure enough."""
    quarters = np.array_split(exact_drifts(point, cycle, affordable_cycles(point, cycle), state, tolerance), 4)
    if quarters[-1].max() > max(_GROWING * max(x.max() for x in quarters[:2]), _NUDGE):
        raise DivergenceError("the cycle is unstable with its true dead time: a departure from it grows.", cycle)


def monodromy(point: OperatingPoint, run: TapedRun) -> Array:
    """Return the Jacobian of a run's final state by its first, in units of their scales.

    Over one cycle, its eigenvalues are the Floquet multipliers.
    """
    return np.nan_to_num(run.by_start(np.diag(1 / point.scale)) * point.scale).clip(-RUNAWAY, RUNAWAY)


def check_attracting(point: OperatingPoint, waveform: Waveform, state: Array, tolerance: float) -> None:
    """Refuse a cycle that the plant would leave, by an Arnoldi estimate of its largest Floquet multiplier."""
    offset, size = (state - point.state) / point.scale, min(len(state), _KRYLOV)
    after = _one_cycle(point, waveform, tolerance, offset)
    basis, images = np.linalg.qr(np.random.default_rng(0).normal(size=(len(state), 1)))[0], np.empty((len(state), 0))
    for _ in range(size):
        image = (_one_cycle(point, waveform, tolerance, offset + _NUDGE * basis[:, -1]) - after) / _NUDGE
        images = np.column_stack([images, image])
        fresh = image - basis @ (basis.T @ image)
        fresh -= basis @ (basis.T @ fresh)
        if images.shape[1] == size or np.linalg.norm(fresh) < 1e-4:
            break
        basis = np.column_stack([basis, fresh / np.linalg.norm(fresh)])
    if (growth := np.abs(np.linalg.eigvals(basis.T @ images)).max()) >= 1:
        message = f"the cycle is unstable: a small departure from it grows {growth:.3g} times in each run."
        raise DivergenceError(message, waveform)
