"""Dead times far beyond their approximation, which then gives no hint of the worst case."""

import numpy as np
import pytest
from limited_plants import SWING, problem_of
from scipy import optimize, stats

import robustdc as rdc


def found_for(function, high, rates, **more):
    constraints = {"c": rdc.Constraint(function, high=high)}
    return rdc.verify(problem_of(rates, "a b", None, constraints=constraints, **more)).limits[0].found


@pytest.mark.slow
def test_a_penalty_that_needs_two_high_end_values():
    # Each feed steps from -1 to 1 between the arrivals through its two pipes.
    truth = (1 - 2 * np.exp(-1.5 / 0.3)) ** 2
    pipes = {"p": ("d", 15), "r": ("d", 16.5), "q": ("e", 10), "s": ("e", 11.5)}
    assert found_for(
        lambda s: max(0, min(s.a.end, s.b.end) - 1) ** 2,
        0.975 * truth,
        lambda v: {"a": (v.p - v.r - v.a) / 0.3, "b": (v.q - v.s - v.b) / 0.3},
        delays={name: rdc.Delay(*pipe) for name, pipe in pipes.items()},
        disturbances={"d": SWING, "e": SWING},
        duration=25,
    ) == pytest.approx(truth, rel=1e-3)


@pytest.mark.study
def test_the_least_of_two_end_values_behind_one_pipe():
    # A last step from -1 to 1 is timed so that the quick sensor is as far up as the slow one is still down.
    lead = optimize.brentq(lambda t: 1 - np.exp(-t / 0.15) - np.exp(-t), 0.01, 2)
    truth = 1 - 2 * np.exp(-lead / 0.15)
    assert found_for(
        lambda s: min(s.a.end, -s.b.end),
        0.975 * truth,
        lambda v: {"a": (v.p - v.a) / 0.15, "b": v.p - v.b},
        delays={"p": rdc.Delay("d", 12)},
        duration=30,
    ) == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_the_approximation_is_right_at_the_corner_that_it_wrongly_finds_worst():
    def signal(v):
        return np.exp(-((v.p - 0.3) ** 2 + (v.q - 0.62) ** 2) / 0.35**2) * (v.a - v.b) + 0.3 * (v.p + 1 - v.q) * v.c

    problem = problem_of(
        lambda v: {"a": (v.one - v.a) / 0.02, "b": (v.other - v.b) / 0.02, "c": v.d - v.c},
        "a b c",
        2 * (1 - np.exp(-5)),  # what the pipes alone reach at the top of the hill
        y=signal,
        delays={"one": rdc.Delay("d", 20), "other": rdc.Delay("d", 20.1)},
        uncertain={"p": rdc.Interval(0, 1), "q": rdc.Interval(0, 1)},
    )
    assert rdc.verify(problem).status == "violated"


@pytest.mark.study
@pytest.mark.parametrize(("gain", "status"), [(0.13, "violated"), (0.088, "stopped"), (0.02, "verified")])
def test_a_random_echo_beside_a_sampled_loop_is_tested_by_runs(gain, status):
    # The mode peaks at 10, and so long an echo meets it in every phase: gains from 0.1 on are unstable.
    plant = rdc.Plant(
        lambda v: {"x": v.w, "w": -2 * v.w - 400 * (v.x + v.k * v.echo), "h": v.u - v.h + v.x},
        {"x": 0, "w": 0, "h": 1},
        {"u": 1},
        delays={"echo": rdc.Delay("x", 30)},
    )
    problem = rdc.Problem(
        plant,
        controllers=[rdc.PI("h", "u", setpoint=1, gain=0.5, reset=2, period=0.5)],
        uncertain={"k": stats.norm(gain, 0.15 * gain)},
        limits={"x": (-1, 1)},
        chance=rdc.Chance(0.9, draws=50),
        cost=lambda s: 1,
    )
    assert rdc.verify(problem).status == status
