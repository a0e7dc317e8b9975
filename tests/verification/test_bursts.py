"""Fast cycling that does its harm only in bursts, or only at one value of a parameter."""

import numpy as np
import pytest
from limited_plants import check_breaks, mode, peak_of, problem_of, square_wave

import robustdc as rdc


@pytest.mark.slow
def test_bursts_of_vibration_ring_a_slow_temperature_loop():
    def flows(x, dx, y, integral, d):
        return [2 * dx, 2 * (d - x - 0.3 * dx), (dx**2 / 9 - 0.5 * y - integral) / 150, y / 150]

    def rates(v):
        return dict(zip(("x", "dx", "y", "integral"), flows(v.x, v.dx, v.y, v.integral, v.d), strict=True))

    burst, rest = square_wave(np.pi / 2, 155), [0, 0, 0, 0]
    bursts = peak_of(flows, rest, [*burst, (155 * np.pi, 0), *burst], 2)
    assert bursts > 1.3 * peak_of(flows, rest, burst, 2)
    check_breaks(problem_of(rates, "x dx y integral", 0.98 * bursts))


@pytest.mark.study
def test_a_mode_is_pumped_only_where_it_is_in_step_with_a_hold():
    def rates(v):
        return mode(v, "y", v.speed, 0.02 + 0.05 * v.y**2, 0.002 * v.d - 0.08 * v.d * v.y)

    def flows(y, dy, d):
        return [np.pi * dy, np.pi * (0.002 * d - (1 + 0.08 * d) * y - (0.04 + 0.1 * y**2) * dy)]

    peak = peak_of(flows, [0, 0], square_wave(1, 10) + square_wave(0.5, 500))
    held, speeds = {"d": rdc.Bounded(-1, 1, hold=0.5)}, {"speed": rdc.Interval(2.3, 4.9)}
    assert peak > 0.5
    check_breaks(problem_of(rates, "y dy", 0.97 * peak, held, uncertain=speeds))


@pytest.mark.slow
def test_in_a_batch_an_uncertain_frequency_leaves_the_history_that_was_tuned_to_it():
    def rates(v):
        return {"z": v.d - v.z, **mode(v, "a", 2.6, 0.1, v.d), **mode(v, "x", v.w, 0.03, v.a)}

    def flows(x, dx, a, da, d):
        return [2.6 * dx, 2.6 * (a - x - 0.06 * dx), 2.6 * da, 2.6 * (d - a - 0.2 * da)]

    rest, speeds = dict.fromkeys(["z", "a", "da", "x", "dx"], 0.0), {"w": rdc.Interval(0.8, 7.5)}
    peak = peak_of(flows, [0, 0, 0, 0], square_wave(np.pi / 2.6, 16))
    more = {"y": lambda v: v.x + 0.8 * v.w * v.z, "uncertain": speeds, "duration": 39, "initial": rest}
    check_breaks(problem_of(rates, rest, 1.02 * peak, **more))
