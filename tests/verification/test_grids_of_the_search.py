"""Worst cases that fall between the instants, holds or scenarios at which a search first looks."""

import numpy as np
import pytest
from limited_plants import SWING, check_breaks, mode, problem_of
from scipy import integrate, stats

import robustdc as rdc


def test_a_quick_sampled_loop_rings_within_the_period_of_a_slow_one():
    # With the quick loop alone, y'' + 0.04 y' + 0.04 y = 0.04 d nearly, and its worst case is coth(0.05 pi) = 6.4.
    plant = rdc.Plant(
        lambda v: {"y": 0.04 * (v.d + v.u - v.y), "z": (v.w - v.z) / 90}, {"y": 0.0, "z": 0.0}, {"w": 0.0}
    )
    quick = rdc.PI("y", "u", setpoint=0.0, gain=0.01, reset=0.01, period=0.25)
    slow = rdc.PI("z", "w", setpoint=0.0, gain=0.2, reset=200.0, period=200.0)
    problem = rdc.Problem(
        plant, controllers=[quick], disturbances={"d": SWING}, limits={"y": (None, 99)}, cost=lambda s: 1.0
    )
    alone = rdc.verify(problem).signals["y"].worst_found[1]
    assert alone > 1.2
    check_breaks(problem.replace(controllers=[quick, slow], limits={"y": (None, 0.98 * alone)}))


def test_a_sample_misleads_a_feedforward_whose_error_is_limited():
    law = rdc.Controller(lambda v: {"u": v.d}, {"u": 0.0}, period=1.0)
    problem = problem_of(
        lambda v: {"x": (v.u - v.x) / 40}, "x", 2.45, y=lambda v: v.d - v.u + 0.5 * v.x, controllers=[law]
    )
    check_breaks(problem, 2.5)


def test_two_holds_that_drift_apart_by_a_thousandth():
    # Each washout spikes to 2 and is gone in a tenth. The second counts most 3 after its move.
    def rates(v):
        return {"f": 30 * (v.d - v.f)} | {f"g{k}": 2 * ((v[f"g{k - 1}"] if k else v.e) - v[f"g{k}"]) for k in range(8)}

    swings = {"d": rdc.Bounded(-1, 1, hold=20.0), "e": rdc.Bounded(-1, 1, hold=19.99)}
    states = "f " + " ".join(f"g{k}" for k in range(8))

    peak = 2 + 2 * 6 * stats.poisson.pmf(7, 7)
    check_breaks(
        problem_of(rates, states, 0.98 * peak, swings, y=lambda v: v.d - v.f + 6 * (v.g6 - v.g7)), 1.001 * peak
    )


@pytest.mark.parametrize("dead", [False, True])
def test_a_long_ramp_in_many_small_steps_reaches_the_end_of_its_range(dead):
    swing = {"d": rdc.Bounded(-1, 1, hold=0.01, rate=0.005)}
    law = rdc.Controller(lambda v: {"u": 0 * v.y}, {"u": 0.0}, period=5.0)
    more = {"delays": {"late": rdc.Delay("d", 20.0)}, "duration": 400} if dead else {"controllers": [law]}
    check_breaks(problem_of(lambda v: {"y": (v["late" if dead else "d"] - v.y) / 4}, "y", 0.97, swing, **more), 1.0001)


def test_a_batch_whose_peak_comes_in_its_first_thousandth():
    # A charge that is gone by t = 1 lets the disturbance drive a mode. Later the disturbance has a small direct effect.
    def rates(v):
        return {"c": -4 * v.c} | mode(v, "x", 40.0, 0.05, v.c * v.d) | {"s": (v.d - v.s) / 50}

    def flow(state, time):
        return [40 * state[1], 40 * (np.exp(-4 * time) * np.sign(np.sin(40 * time)) - state[0] - 0.1 * state[1])]

    peak = np.abs(integrate.odeint(flow, [0, 0], np.linspace(0, 1, 4000), hmax=1e-3)[:, 0]).max()
    start = dict.fromkeys(["x", "dx", "s"], 0.0) | {"c": 1.0}
    problem = problem_of(rates, start, 0.97 * peak, y=lambda v: v.x + 0.8 * peak * v.s, initial=start, duration=900)
    check_breaks(problem)


def test_a_true_echo_adds_to_the_peak_in_the_middle_of_a_batch():
    # The hump t exp(1 - t / 30) / 30 is 1 at t = 30, and the disturbance adds 0.2 less its echo at any time.
    def rates(v):
        return {"a": -v.a / 30, "b": (np.e * v.a - v.b) / 30, "f": 20 * (0.2 * v.d - v.f)}

    start, delays = {"a": 1.0, "b": 0.0, "f": 0.0}, {"echo": rdc.Delay("f", 12.0)}
    problem = problem_of(rates, start, 1.38, y=lambda v: v.b + v.f - v.echo, delays=delays, initial=start, duration=200)
    check_breaks(problem, 1.401)
