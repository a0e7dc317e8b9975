"""An uncertain frequency that meets a profile, a hold or a sample on a top far narrower than any screen."""

import numpy as np
import pytest
from limited_plants import mode, problem_of
from scipy import signal

import robustdc as rdc
from robustdc.evaluation.scenarios import Scenario
from robustdc.worst_case.parameters import compass_search


def highest(decay, load, low, high, force=lambda v: v.d, **more):
    def rates(v):
        return mode(v, "y", v.w, decay / v.w, force(v))

    problem = problem_of(rates, "y dy", 1e3, {"d": load}, uncertain={"w": rdc.Interval(low, high)}, **more)
    return rdc.verify(problem).signals["y"].worst_found[1]


def answer(speed, decay, times, load, *, ramps=False):
    return signal.lsim(([speed**2], [1, 2 * decay, speed**2]), load, times, interp=ramps)[1]


def under_holds(speed, decay, count):
    """Return the highest end of a mode under the best signs for so many holds, at any phase of the last."""
    ringing, lags = np.sqrt(speed**2 - decay**2), np.add.outer(np.linspace(0, 1, 201), np.arange(count))
    steps = 1 - np.exp(-decay * lags) * (np.cos(ringing * lags) + decay / ringing * np.sin(ringing * lags))
    return np.abs(np.diff(steps, prepend=0)).sum(axis=1).max()


@pytest.mark.slow
def test_a_table_that_repeats_itself():
    corners, times = np.arange(401.0), np.arange(0, 400, 0.01)
    levels = np.sin(np.pi / 2 * corners).round()
    truth = answer(np.pi / 2, 0.002, times, np.interp(times, corners, levels), ramps=True).max()
    assert highest(0.002, rdc.Profile(corners, levels), 0.9, 14) == pytest.approx(truth, rel=5e-3)


def test_the_second_harmonic_of_a_cycle():
    times = np.arange(0, 1200, 0.02)
    truth = answer(np.pi, 0.01, times, 1.0 * ((times + 1e-9) % 4 < 1))[-200:].max()
    assert highest(0.01, rdc.Steps([1, 0], every=[1, 3]), 1.7, 9, cyclic=True) == pytest.approx(truth, rel=5e-3)


def test_a_hold_of_three_quarters_of_a_period():
    found = highest(0.008, rdc.Bounded(-1, 1, hold=1), 4.64, 7.8)
    assert found == pytest.approx(under_holds(1.5 * np.pi, 0.008, 3000), rel=5e-3)


@pytest.mark.slow
def test_a_hold_in_a_finite_run():
    found = highest(0.004, rdc.Bounded(-1, 1, hold=1), 1, 8.5, lambda v: (np.pi / v.w) ** 0.5 * v.d, duration=200)
    assert found == pytest.approx(under_holds(np.pi, 0.004, 200), rel=5e-3)


@pytest.mark.parametrize("top", [0.31234, 0.77777])
def test_a_compass_search_goes_on_to_a_top_that_is_narrower_than_its_finest_step(top):
    def score(scenario):
        return 1 / np.hypot(1, (scenario.position[0] - top) / 3e-4)

    assert score(compass_search(score, Scenario(0, (round(top, 2),)), 47)) > 0.995
