"""The steady state of the closed loop, found without assuming anything about the units."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from robustdc._values import Array
from robustdc.errors import SteadyStateError
from robustdc.simulation.functions import Traced
from robustdc.simulation.loop import ClosedLoop

Residual = Callable[[Array], tuple[Array, Array]]

_SINGULAR = 1e14
_UNDERFLOW = 1e-100  # what Newton's method may leave of a state that rests at zero
_DAMPINGS = [0.5**power for power in range(14)]


def steady_state(loop: ClosedLoop, d: Array, p: Array, near: Array | None = None) -> Array:
    """Return the state at which the loop rests, looking first from `near` and then from the model's guesses.

    Newton's method runs with the loops closed ideally. If it fails, it follows the parameters from their start values
    in short steps, and last the loop's own motion.
    """
    guess = loop.equations.guess
    real = _residual(loop, d, p, at_rest=False)
    with np.errstate(all="ignore"):
        for attempt in (
            lambda: None if near is None else _newton(_residual(loop, d, p), near, guess),
            lambda: _newton(_residual(loop, d, p), guess, guess),
            lambda: _continue(loop, d, p),
            lambda: _relax(real, guess),
        ):
            ideal = attempt()
            # The real loop has the same rest unless a controller is clipped there.
            if ideal is not None and (z := _newton(real, ideal, guess)) is not None:
                return z
            if ideal is not None and (z := _relax(real, ideal)) is not None:
                return z
        raise SteadyStateError(_diagnosis(loop, d, p))


def nearby_steady_state(loop: ClosedLoop, d: Array, p: Array, near: Array) -> Array | None:
    """Return the steady state that Newton's method reaches from `near`; None past a fold, or where a valve runs out."""
    with np.errstate(all="ignore"):
        return _newton(_residual(loop, d, p, at_rest=False), near, loop.equations.guess, iterations=12)


def steady_state_by_parameters(loop: ClosedLoop, z: Array, d: Array, p: Array) -> Array:
    """Return how the steady state `z` of a traced loop moves with each parameter."""
    parts = zip((loop.flow, *loop.jumps), (1.0, *loop.periods), strict=True)
    pushes = sum(cast(Traced, function).by_parameters(z, d, p) / period for function, period in parts)
    return np.asarray(-np.linalg.solve(_residual(loop, d, p, at_rest=False)(z)[1], pushes))


def many_steady_states(
    loop: ClosedLoop, d: Array, p: Array, near: Array, scale: Array, slowest: float
) -> tuple[Array, Array]:
    """Return the steady state for each row by plain Newton steps, NaN where they fail, and the scaled Jacobians.

    `scale` is how far the states move, and `slowest` the loop's slowest rate.
    """
    z, identity, sizes = near, np.eye(len(scale)), typical_sizes(loop, np.nan_to_num(near[0]))
    with np.errstate(all="ignore"):
        for _ in range(8):
            values, slopes = loop.flow.linearise_many(z, d, p, sizes)
            slopes = slopes[..., : len(scale)]
            for jump, period in zip(loop.jumps, loop.periods, strict=True):
                after, more = jump.linearise_many(z, d, p, sizes)
                values, slopes = values + (after - z) / period, slopes + (more[..., : len(scale)] - identity) / period
            slopes = slopes * scale / scale[:, None]
            slopes[broken := ~np.isfinite(slopes.sum(axis=(1, 2)) + values.sum(axis=1))] = -identity
            try:  # the shift keeps a saturated loop, which has no steady state, from being singular
                steps = np.linalg.solve(1e-7 * slowest * identity - slopes, (values / scale)[..., None])[..., 0]
            except np.linalg.LinAlgError:
                steps = np.full_like(z, np.nan)
            lengths = np.abs(steps).max(axis=1)
            z = np.where((broken | ~(lengths < 1e5))[:, None], np.nan, z + steps * scale)
            if not (lengths[np.isfinite(z[:, 0])] > 1e-5).any():
                break
    return np.where((lengths <= 1e-5)[:, None], z, np.nan), slopes


def typical_sizes(loop: ClosedLoop, z: Array) -> Array:
    """Return a positive magnitude for each state and disturbance."""
    equations = loop.equations
    spans = [max(abs(item.low), abs(item.high)) for item in loop.problem.disturbances.values()]
    sizes = np.concatenate([np.maximum(np.abs(z), np.abs(equations.guess)), spans])
    return np.where(sizes > _UNDERFLOW, sizes, 1.0)


def _residual(loop: ClosedLoop, d: Array, p: Array, *, at_rest: bool = True) -> Residual:
    flow, jumps = (loop.resting_flow, loop.resting_jumps) if at_rest else (loop.flow, loop.jumps)
    exact = all(isinstance(function, Traced) for function in (flow, *jumps))

    def residual(z: Array) -> tuple[Array, Array]:
        sizes, n = z if exact else typical_sizes(loop, z), len(z)  # only differences need the sizes
        value, jacobian = flow.linearise(z, d, p, sizes)
        jacobian = jacobian[:, :n]
        for jump, period in zip(jumps, loop.periods, strict=True):
            after, slope = jump.linearise(z, d, p, sizes)
            change = slope[:, :n] - np.eye(n)
            value, jacobian = value + (after - z) / period, jacobian + change / period
        return value, jacobian

    return residual


def _inverse(jacobian: Array) -> Array | None:
    """Return the inverse, unless the matrix is singular however its rows and columns are scaled."""
    sizes = np.abs(jacobian)
    rows = sizes.max(axis=1)
    if not 0 < rows.min() <= rows.max() < np.inf:
        return None
    try:
        inverse = np.linalg.inv(jacobian / rows[:, None]) / rows
    except np.linalg.LinAlgError:
        return None
    # The diagonal of |inverse| |J| does not change with the units.
    return inverse if (np.abs(inverse) * sizes.T).sum(axis=1).max() < _SINGULAR else None


def _newton(residual: Residual, z: Array, guess: Array, iterations: int = 40) -> Array | None:
    """Damped Newton with Deuflhard's natural monotonicity test, which no scaling of the equations affects."""
    value, jacobian = residual(z)
    for _ in range(iterations):
        inverse = _inverse(jacobian)
        if inverse is None or not np.isfinite(value).all():
            return None
        step = -inverse @ value
        rounding = np.abs(inverse) @ (np.abs(jacobian) @ np.abs(z))
        size = np.maximum(np.maximum(np.abs(z), np.abs(guess)), 1e-4 * rounding)
        if (np.abs(step) <= 1e-10 * size).all():
            return z + step
        size = np.maximum(size, np.abs(step) * (size < 1e-3 * np.abs(step)))
        size[size == 0] = np.inf  # a product of states that begin at zero has no size yet, and no say in the test
        length = math.hypot(*(step / size).tolist())
        for damping in _DAMPINGS:
            value, jacobian = residual(z + damping * step)
            if math.hypot(*(inverse @ value / size).tolist()) <= (1 - damping / 4) * length:
                break
        else:
            # Noise in the model, as from a simulator's own integrator, can stop the last digits from improving.
            return z if length < 1e-7 else None
        z = z + damping * step
    return None


def _continue(loop: ClosedLoop, d: Array, p: Array) -> Array | None:
    """Follow the steady state from the start values of the parameters to `d` and `p`."""
    equations = loop.equations
    d0, p0, guess = equations.nominal_disturbances, equations.first_parameters, equations.guess
    z = _newton(_residual(loop, d0, p0), guess, guess)
    done, stride, trend = 0.0, 0.25, np.zeros(len(guess))
    for _ in range(60):
        if z is None or done == 1 or stride < 2e-3:
            break
        share = min(done + stride, 1.0)
        residual = _residual(loop, d0 + share * (d - d0), p0 + share * (p - p0))
        found = _newton(residual, z + (share - done) * trend, guess, iterations=12)
        if found is None:
            stride /= 3
        else:
            z, done, stride, trend = found, share, 2 * stride, (found - z) / (share - done)
    return z if done == 1 else None


def _relax(residual: Residual, z: Array) -> Array | None:
    """Follow the loop's motion by implicit Euler steps of growing length (pseudo-transient continuation)."""
    guess = z
    value, jacobian = residual(z)
    if not (np.isfinite(jacobian).all() and np.isfinite(value).all()):
        return None
    step = 0.1 / (np.abs(np.linalg.eigvals(jacobian)).max() or 1.0)
    for iteration in range(150):
        inverse = _inverse(np.eye(len(z)) / step - jacobian)
        if inverse is not None:
            move = inverse @ value
            new_value, new_jacobian = residual(z + move)
            size = np.maximum.reduce([np.abs(z), np.abs(guess), np.abs(move)]) + np.finfo(float).tiny
            if np.abs(inverse @ (new_value - move / step) / size).max() < 0.05 and np.isfinite(new_jacobian).all():
                z, value, jacobian, step = z + move, new_value, new_jacobian, 2 * step
                if iteration % 8 == 7 and (found := _newton(residual, z, guess, iterations=8)) is not None:
                    return found
                continue
        step /= 4
    return None


def _diagnosis(loop: ClosedLoop, d: Array, p: Array) -> str:
    equations = loop.equations
    value, jacobian = _residual(loop, d, p)(equations.guess)
    labels = np.array(equations.states.labels)
    broken = ~(np.isfinite(value) & np.isfinite(jacobian).all(axis=1))
    if broken.any():
        return f'"{labels[broken][0]}" has NaN or an infinite slope at the first guesses. Give other guesses.'
    if _inverse(jacobian) is None:
        scaled = jacobian * typical_sizes(loop, equations.guess)[: len(value)]
        direction = np.abs(np.linalg.svd(scaled / (np.abs(scaled).max(axis=1, keepdims=True) + 1e-300))[2][-1])
        name = labels[np.argmax(direction)]
        if name.endswith(".integral"):
            driven = name.removesuffix(".integral")
            return (
                f'no steady state, because "{driven}" has no lasting effect on what its controller measures. '
                "Check that the model reads that name, and the pairing of the loop."
            )
        return (
            f'no steady state, because nothing brings "{name}" back to rest: the plant is integrating. '
            f'Add a controller or an outflow that depends on "{name}", or give other first guesses.'
        )
    return (
        "no steady state was found from the first guesses. Check that the set points can be reached within the "
        "inputs' ranges, or give guesses closer to the operating point."
    )
