"""Short ways to state a plant with one limit, and to check that the search breaks it."""

import numpy as np
from scipy import integrate

import robustdc as rdc

SWING = rdc.Bounded(-1, 1)


def over(x):
    return np.maximum(x, 0)


def latch(state, share):
    """The rate of a trip that holds itself once `share` has passed one."""
    return 15 * (np.clip(60 * over(share - 1) + 3 * state - 0.3, 0, 1) - state)


def problem_of(rates, states, high, disturbances=None, y=None, **more):
    """The limit is on the output `y`, or else on the state of that name."""
    guesses = states if isinstance(states, dict) else dict.fromkeys(states.split(), 0.0)
    plant = rdc.Plant(rates, guesses, outputs={"y": y} if y else {}, delays=more.pop("delays", {}))
    limits = {"y": (None, high)} if high else {}
    return rdc.Problem(plant, disturbances=disturbances or {"d": SWING}, limits=limits, cost=lambda s: 1.0, **more)


def check_breaks(problem, most=np.inf):
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert problem.limits["y"][1] < rdc.simulate(problem, result, result.violations[0].witness)["y"].max() < most


def mode(v, name, speed, damping, force):
    position, velocity = getattr(v, name), getattr(v, f"d{name}")
    return {name: speed * velocity, f"d{name}": speed * (force - position - 2 * damping * velocity)}


def peak_of(rates, state, dwells, row=0):
    """Return the highest value of one state by SciPy, under pairs of a duration and the arguments of `rates`."""
    peak = -np.inf
    for duration, *levels in dwells:
        run = integrate.odeint(lambda x, _, levels=levels: rates(*x, *levels), state, np.linspace(0, duration, 400))
        state, peak = run[-1], max(peak, run[:, row].max())
    return peak


def square_wave(half, cycles, *others):
    return [(half, 1, *others), (half, -1, *others)] * cycles
