"""Rate limits that are slow beside the loop, or that act in thousands of small steps."""

import numpy as np
import pytest
from limited_plants import problem_of
from scipy import optimize

import robustdc as rdc
from robustdc.worst_case import admissible


def broken(problem):
    """Return the highest value found, once the counterexample has been seen to keep to its hold and its rate."""
    result, item = rdc.verify(problem), problem.disturbances["d"]
    witness = result.violations[0].witness
    times, levels = np.append(0, witness.times), np.append(item.nominal, witness.disturbances["d"])
    changes = np.abs(np.diff(levels))
    assert (changes <= item.rate * (item.hold or np.diff(times)) + 1e-9).all()
    if item.hold:
        counts = times[1:][changes > 0] / item.hold
        assert counts == pytest.approx(np.round(counts), abs=1e-6) and len(set(np.round(counts))) == len(counts)
    return result.signals["y"].worst_found[1]


@pytest.mark.parametrize("period", [None, 0.01])
@pytest.mark.parametrize("hold", [None, 0.02])
def test_a_lagging_signal_trails_a_ramp_by_the_rate_times_its_lag(hold, period):
    gauge = [rdc.Controller(lambda v: {"shown": v.x}, {"shown": 0.0}, period=period)] if period else []
    problem = problem_of(
        lambda v: {"x": (v.d - v.x) / 4, "y": (v.d - v.x - v.y) / 2},
        "x y",
        0.035,
        {"d": rdc.Bounded(-1, 1, hold=hold, rate=0.01)},
        controllers=gauge,
    )
    assert broken(problem) == pytest.approx(0.04, rel=0.005)


@pytest.mark.parametrize("hold", [None, pytest.param(0.5, marks=pytest.mark.slow)])
def test_the_quickest_plant_is_the_worst_although_it_forgets_most_of_a_slow_ramp(hold):
    problem = problem_of(
        lambda v: {"y": v.flow * (v.d - v.y) - v.y},
        "y",
        0.78,
        {"d": rdc.Bounded(-1, 1, hold=hold, rate=0.005)},
        uncertain={"flow": rdc.Interval(0.5, 4)},
    )
    assert broken(problem) == pytest.approx(4 / 5, rel=1e-3)


def test_a_long_step_in_small_stairs_goes_at_the_full_rate():
    item = rdc.Bounded(-1, 1, hold=0.001, rate=0.1)
    stairs = admissible.follow(item, np.array([0.0, 20, 50]), np.array([1.0, -1.0]))
    levels = np.interp([5, 25], stairs.times[1:], stairs.end[:, 0])
    assert levels == pytest.approx([0.5, 0.5], abs=1e-3) and stairs.end[[0, -1], 0] == pytest.approx([1e-4, -1])
    assert np.abs(np.diff(stairs.end[:, 0])).max() <= 1.000001e-4


@pytest.mark.parametrize("seed", range(20))
def test_the_best_path_under_a_rate_limit_is_that_of_a_linear_programme(seed):
    rng, item = np.random.default_rng(seed), rdc.Bounded(-1, 2, nominal=0.3, rate=1)
    times = np.append(0, np.cumsum(rng.exponential(10 ** rng.uniform(-2, 0.5), 120)))
    weights = np.sin(times[1:] * rng.uniform(0.1, 5)) + rng.normal(size=120) * (seed % 2)
    weights[: seed * 2] = weights[80 : 80 + seed] = 0
    path = admissible.extreme(item, times, weights)
    knots, on_knots = np.append(path.start[0], path.end), (np.append(weights, 0) + np.append(0, weights)) / 2
    changes, room = np.diff(np.eye(121), axis=0), np.diff(times)
    ends = [(0.3, 0.3)] + [(-1, 2)] * 120
    best = optimize.linprog(-on_knots, np.vstack([changes, -changes]), np.append(room, room), bounds=ends)
    assert on_knots @ knots == pytest.approx(-best.fun, rel=1e-7)
    assert knots[0] == 0.3 and (np.abs(np.diff(knots)) <= room + 1e-12).all() and -1 <= knots.min() <= knots.max() <= 2
