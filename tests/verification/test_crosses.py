"""Finite runs whose worst history is of no one kind, and windows that no history or no state's flow shows."""

import numpy as np
import pytest
from limited_plants import SWING, mode, over, problem_of

import robustdc as rdc

#: The mean square of a square wave's first harmonic.
FIRST_HARMONIC = 8 / np.pi**2


def status_with(read, high, rates, states, y, disturbances=None, **more):
    constraints = {"total": rdc.Constraint(lambda s: getattr(s.y, read), high=high)}
    return rdc.verify(problem_of(rates, states, None, disturbances, y, constraints=constraints, **more)).status


@pytest.mark.study
def test_two_machines_shake_at_their_own_frequencies_for_thousands_of_cycles():
    def rates(v):
        return mode(v, "x", 2 * np.pi, 0.05, 0.1 * v.a) | mode(v, "z", 2 * np.pi / 1.7, 0.05, 0.1 * v.b)

    loads, high = dict.fromkeys("ab", SWING), 0.97 * 2 * FIRST_HARMONIC
    assert status_with("mean", high, rates, "x dx z dz", lambda v: v.x**2 + v.z**2, loads, duration=3600) == "violated"


@pytest.mark.slow
def test_a_batch_is_harmed_by_sloshing_first_and_by_a_steady_load_later():
    def rates(v):
        return {"clock": 1.0, "load": (v.d - v.load) / 5} | mode(v, "x", 2 * np.pi, 0.05, 0.1 * v.d)

    def harm(v):
        return np.where(v.clock < 100, v.x**2, v.load)

    truth = (FIRST_HARMONIC * (100 - 1.5 / (0.1 * np.pi)) + 200 - 5) / 300  # each takes a while to build up
    start = dict.fromkeys(["clock", "load", "x", "dx"], 0.0)
    assert status_with("mean", 0.98 * truth, rates, start, harm, duration=300, initial=start) == "violated"


@pytest.mark.parametrize(
    "holds", [pytest.param(500, marks=pytest.mark.slow), pytest.param(5000, marks=pytest.mark.study)]
)
def test_a_rate_limited_load_climbs_to_the_top_and_chatters_there(holds):
    """Each step of 0.2 adds 0.2² × 0.05 to the wear, and the level is 0.9 on average."""
    load, high = {"d": rdc.Bounded(-1, 1, hold=1, rate=0.2)}, 0.98 * (0.002 + 0.0009)

    def wear(v):
        return (v.d - v.m) ** 2 + 0.001 * v.m

    assert status_with("mean", high, lambda v: {"m": 10 * (v.d - v.m)}, "m", wear, load, duration=holds) == "violated"


@pytest.mark.study
def test_an_end_value_needs_a_pattern_at_three_dead_times():
    """The second pipe must deliver what the third has just delivered, so the product is one for two minutes at most."""
    delays = {name: rdc.Delay("d", time) for name, time in zip("abc", (10.0, 12.0, 14.0), strict=True)}
    feed, high = {"d": rdc.Bounded(0, 1, nominal=0)}, 0.97 * (1 - np.exp(-4))

    def rates(v):
        return {"y": 2 * (v.a * (1 - v.b) * v.c - v.y)}

    assert status_with("end", high, rates, "y", None, feed, delays=delays, duration=30) == "violated"


@pytest.mark.parametrize(
    "window", [lambda n: np.exp(-(((n - 37.13) / 0.2) ** 2)), lambda n: np.where((n > 37.1) & (n < 37.2), 1.0, 0.0)]
)
def test_a_brief_run_up_passes_a_critical_speed_that_only_an_output_has(window):
    push = {"d": rdc.Profile([0, 3000, 3000, 3005, 3005, 10_000], [0, 0, 20, 20, 0, 0])}
    problem = problem_of(lambda v: {"n": v.d}, "n", 1.05, push, lambda v: v.n / 300 + window(v.n), initial={"n": 0.0})
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(1 + 37.15 / 300, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_steady_plant_precipitates_in_a_window_of_three_parameters(seed):
    def rates(v):
        inside = over(1 - ((v.pH - 6.4) / 0.3) ** 2 - ((v.T - 331) / 3) ** 2 - ((v.c - 0.62) / 0.08) ** 2)
        return {"y": 0.2 * v.c + inside - v.y}

    uncertain = {"pH": rdc.Interval(5, 9), "T": rdc.Interval(300, 340), "c": rdc.Interval(0, 1)}
    problem = problem_of(rates, "y", 1.1, uncertain=uncertain).replace(disturbances={})
    assert rdc.verify(problem, seed=seed).signals["y"].worst_found[1] == pytest.approx(1.124, abs=2e-3)


@pytest.mark.slow
def test_the_undershoot_of_an_approximation_does_not_stop_the_search():
    problem = problem_of(
        lambda v: {"y": v.k * np.sqrt(v.late + 0.02) - v.y},
        {"y": 0.1},
        1.2,
        {"d": rdc.Profile([0, 5, 5, 30], [0, 0, 1, 1])},
        delays={"late": rdc.Delay("d", 4.0)},
        uncertain={"k": rdc.Interval(0.9, 1.1)},
    )
    result = rdc.verify(problem)
    assert result.verified
    assert result.signals["y"].worst_found[1] == pytest.approx(1.1 * 1.02**0.5, rel=1e-4)
