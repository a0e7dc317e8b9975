"""A jacketed reactor with two clipped PI loops, run by `solve_ivp` one sample at a time. Minutes, litres and K."""

import math

import numpy as np
from scipy.integrate import solve_ivp

#: Volume, concentration, temperature, jacket temperature, and the two integrals.
STATES = ("V", "C", "T", "Tj", "out.integral", "coolant.integral")
#: Set point, gain, reset time and upper clip of the level loop and of the temperature loop.
LEVEL, TEMPERATURE = (100.0, -2.0, 2.0, 112.0), (350.0, -4.0, 1.5, 40.0)
#: The ranges of the feed's flow and temperature.
FLOW, WARMTH = (85.0, 115.0), (344.0, 356.0)
SAMPLE = 0.1


def balances(V, C, T, Tj, out, coolant, flow, warmth, jacket, exp=math.exp):
    """Return the plant's four rates. `jacket` multiplies the speed of the jacket."""
    reaction, heat = 7.2e10 * exp(-8750 / T) * C, 300 * (T - Tj)
    return (
        flow - out,
        flow * (1 - C) / V - reaction,
        (flow * (warmth - T) - heat) / V + 30 * reaction,
        jacket * (coolant * (290 - Tj) + heat) / 100,
    )


def _control(loop, measured, integral):
    setpoint, gain, reset, top = loop
    push = gain * (setpoint - measured)
    output = min(max(integral + push, 0.0), top)
    return output, (output - integral) / reset  # with anti-windup


def closed_loop(_, x, flow, warmth, jacket):
    V, C, T, Tj, first, second = x.tolist()
    (out, first), (coolant, second) = _control(LEVEL, V, first), _control(TEMPERATURE, T, second)
    return [*balances(V, C, T, Tj, out, coolant, flow, warmth, jacket), first, second]


def feeds(samples):
    """Return the feed's flow and temperature in each sample, which wander over their ranges."""
    shares = np.repeat(np.random.default_rng(0).random((samples // 10, 2)), 10, axis=0)
    shares = 0.8 * shares + 0.2 * np.random.default_rng(1).random((samples, 2))
    low, high = np.transpose([FLOW, WARMTH])
    return low + shares * (high - low)


def simulate(x, inputs, jacket, method, tolerance, ranges):
    """Return the state after each sample. `tolerance` is a share of each state's range."""
    path, options = [], {"method": method, "rtol": 1e-13, "atol": tolerance * ranges}
    if method.startswith("RK"):  # saves the search for a first step
        options["first_step"] = SAMPLE
    for flow, warmth in inputs.tolist():
        x = solve_ivp(closed_loop, (0, SAMPLE), x, args=(flow, warmth, jacket), **options).y[:, -1]
        path.append(x)
    return np.array(path)
