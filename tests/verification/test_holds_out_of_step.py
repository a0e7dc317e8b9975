"""Holds that the linearisation misjudges: out of step with a sampler, too many for a grid, or in step with a mode."""

import numpy as np
import pytest
from limited_plants import mode, problem_of
from scipy import signal

import robustdc as rdc

SMALL_STEPS, SPEED, DAMPING = {"d": rdc.Bounded(-1, 1, hold=1, rate=0.1)}, 3 * np.pi, 0.01


@pytest.mark.slow
def test_an_hourly_feed_meets_the_resonance_of_a_loop_that_samples_every_seven_minutes():
    lags = (np.eye(3, k=-1) - np.eye(3)) / 60, np.eye(3, 1) / 60, np.eye(3), np.zeros((3, 1))
    step, push, *_ = signal.cont2discrete(lags, 1.0)
    pulses, valve, truth = np.zeros((3, 100)), 0.0, 0.0  # the answers to each of 100 holds, minute by minute
    for minute in range(6000):
        valve = valve if minute % 7 else -pulses[2]
        pulses = step @ pulses + push * (4.6 * valve + (np.arange(100) == minute // 60))
        truth = max(truth, np.abs(pulses[2]).sum())

    def rates(v):
        return {"a": (v.k * v.u + v.d - v.a) / 60, "b": (v.a - v.b) / 60, "y": (v.b - v.y) / 60}

    problem = rdc.Problem(
        rdc.Plant(rates, dict.fromkeys("aby", 0.0), inputs={"u": 0.0}),
        controllers=[rdc.PI("y", "u", setpoint=0, gain=1, reset=None, period=7)],
        disturbances={"d": rdc.Bounded(-1, 1, hold=60)},
        uncertain={"k": rdc.Interval(0.2, 4.6)},
        limits={"y": (None, 0.98 * truth)},
        cost=lambda s: 1.0,
    )
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(truth, rel=2e-3)


def rung():
    """Return the swing that a step of 0.1 every three half periods builds up: the sum of a geometric series."""
    return 0.1 / (1 - np.exp(-DAMPING * SPEED))


@pytest.mark.slow
def test_small_steps_ring_a_mode_of_uncertain_frequency_beside_a_slow_wall():
    def rates(v):
        return mode(v, "x", v.w, DAMPING, v.d) | {"wall": (v.x - v.wall) / 300}

    uncertain = {"w": rdc.Interval(7.8, 11)}
    problem = problem_of(rates, "x dx wall", 0.95 * rung(), SMALL_STEPS, lambda v: v.x - v.d, uncertain=uncertain)
    assert rdc.verify(problem).violations[0].witness.parameters["w"] == pytest.approx(SPEED, rel=0.01)


@pytest.mark.study
def test_they_do_so_in_a_run_of_thousands_of_holds():
    def rates(v):
        return mode(v, "x", SPEED, DAMPING, v.d)

    problem = problem_of(rates, "x dx", 0.95 * rung(), SMALL_STEPS, lambda v: v.dx, duration=4100)
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(rung(), rel=0.03)


def test_a_narrow_resonance_with_a_hold_stands_on_the_slope_of_a_linear_loops_gain():
    def rates(v):
        return mode(v, "y", v.w, 0.002, v.d / v.w**2)

    left = np.exp(-0.002 * np.pi)  # of a swing, after half a period
    held, uncertain = {"d": rdc.Bounded(-1, 1, hold=1)}, {"w": rdc.Interval(2.8, 5.5)}
    result = rdc.verify(problem_of(rates, "y dy", 40, held, uncertain=uncertain))
    assert result.signals["y"].worst_found[1] == pytest.approx((1 + left) / (1 - left) / np.pi**2, rel=5e-3)
