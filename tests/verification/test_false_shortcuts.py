"""Plants for which a simpler model of the loop misleads: held between samples, by Padé, or with ramps for steps."""

import numpy as np
import pytest
from limited_plants import SWING, mode, problem_of
from scipy import signal

import robustdc as rdc
from robustdc.errors import SimulationError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.verification import leads
from robustdc.verification.coincidences import resonances


@pytest.mark.parametrize("lag", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_level_that_is_right_at_every_sample_is_high_on_average(lag):
    """A feed that is high for half of each period, and then low, makes triangles of height 1/2."""
    plant = rdc.Plant(lambda v: {"h": v.d - v.u, "y": (v.h - v.y) / lag}, {"h": 0.0, "y": 0.0}, inputs={"u": 0.0})
    level = rdc.PI("h", "u", setpoint=0, gain=-0.8, reset=3, period=1)
    limits = {"y": (None, 0.98 / 4)}
    problem = rdc.Problem(plant, controllers=[level], disturbances={"d": SWING}, limits=limits, cost=lambda s: 1.0)
    assert rdc.verify(problem).status == "violated"


def bypassed(tank_gain, high, uncertain):
    """A share of the feed takes a pipe, and the rest a tank. Both answer a step without overshoot."""
    return problem_of(
        lambda v: {"a": (v.d - v.a) / 0.1, "x": (tank_gain(v) * v.d - v.x) / 3},
        "a x",
        high,
        y=lambda v: v.p * v.pipe + (1 - v.p) * v.x,
        delays={"pipe": rdc.Delay("a", 10.0)},
        uncertain={"p": rdc.Interval(0.1, 0.9)} | uncertain,
    )


@pytest.mark.slow
def test_the_ripple_of_an_approximation_hides_the_worst_split():
    result = rdc.verify(bypassed(lambda v: 1 + v.p, 1.22, {}))
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(1.25, rel=2e-3)


@pytest.mark.study
def test_it_hides_the_worst_corner_of_three_intervals():
    uncertain = {"g": rdc.Interval(1.1, 1.3), "k": rdc.Interval(0.95, 1)}
    result = rdc.verify(bypassed(lambda v: v.g * v.k, 1.24, uncertain))
    assert result.signals["y"].worst_found[1] == pytest.approx(0.1 + 0.9 * 1.3, rel=2e-3)


def test_a_search_that_fails_is_not_forgotten_when_the_true_dead_time_is_run(monkeypatch):
    def fail(*_):
        raise SimulationError("its runs broke down.")

    monkeypatch.setattr(leads, "evolve", fail)
    problem = problem_of(
        lambda v: {"x": v.d - v.x - v.x**3, "y": (v.pipe - v.y) / 5}, "x y", 2, delays={"pipe": rdc.Delay("x", 1.0)}
    )
    result = rdc.verify(problem)
    assert result.status == "stopped"
    assert any("its runs broke down" in note for note in result.notes)


@pytest.mark.study
def test_thousands_of_small_steps_ring_an_end_value():
    """Each step of 0.01 comes one period after the last, and the run ends half a period after one."""
    damping = 0.02
    truth = 0.01 * np.exp(-np.pi * damping) / (1 - np.exp(-2 * np.pi * damping))
    problem = problem_of(
        lambda v: mode(v, "x", 200 * np.pi, damping, v.d),
        "x dx",
        None,
        {"d": rdc.Bounded(-1, 1, hold=0.01, rate=1)},
        lambda v: v.x - v.d,
        duration=50.005,
        constraints={"error": rdc.Constraint(lambda s: s.y.end, high=0.97 * truth)},
    )
    assert rdc.verify(problem).status == "violated"


def test_a_ripple_is_tried_where_sampling_folds_it_onto_the_mode_of_a_slow_loop():
    lags = np.array([[-1 / 90, 0], [1 / 60, -1 / 60]]), np.array([[1 / 90], [0]]), np.eye(2), np.zeros((2, 1))
    step, push, *_ = signal.cont2discrete(lags, 1.0)
    speed = np.angle(np.linalg.eigvals(step - push * [0, 3])).max()

    def rates(v):
        return {"a": (v.u - v.a) / 90, "y": (v.a - v.y) / 60}

    problem = rdc.Problem(
        rdc.Plant(rates, {"a": 0.0, "y": 0.0}, inputs={"u": 0.0}, outputs={"m": lambda v: v.y + v.d}),
        controllers=[rdc.PI("m", "u", setpoint=0, gain=3, reset=None, period=1)],
        disturbances={"d": rdc.Sinusoid(0, 1, frequency="w", duration=300)},
        uncertain={"w": rdc.Interval(2, 12)},
        cost=lambda s: 1.0,
    )
    compiled = CompiledProblem(problem)
    tried = [2 + 10 * x.position[0] for x in resonances(compiled, {}, compiled.uncertainty.nominal())]
    assert tried == pytest.approx([2 * np.pi - speed, 2 * np.pi + speed], abs=2e-4)


@pytest.mark.parametrize(("gain", "status"), [(0.9, "verified"), (1.025, "violated")])
def test_a_sampled_loop_that_nothing_disturbs_is_tested_with_its_true_dead_time(gain, status):
    """The analyser is just over a sample late, so u[k] = u[k-1] - gain u[k-2], which is unstable above a gain of 1.

    With a lag at each end of the dead time, the loop has no finite map.
    """

    def balances(v):
        return {"y": (gain * v.u - v.y) / 0.01, "seen": (v.late - v.seen) / 0.01}

    plant = rdc.Plant(balances, {"y": 1.0, "seen": 1.0}, inputs={"u": 1.0}, delays={"late": rdc.Delay("y", 1.05)})
    law = rdc.Controller(lambda v: dict.fromkeys("ui", v.i + 1 - v.seen), ["u"], states={"i": 1.0}, period=1)
    problem = rdc.Problem(plant, controllers=[law], limits={"y": (0, 2)}, cost=lambda s: 1.0)
    assert rdc.verify(problem).status == status


def test_a_given_slug_meets_a_sample_in_a_narrow_band_of_its_dead_time():
    """It passes the analyser at t = 10 for a dead time of 8.1 to 8.4, and a full dose follows for one period."""
    plant = rdc.Plant(
        lambda v: {"c": (v.u - v.c) / 2}, {"c": 0.0}, inputs={"u": 0.0}, delays={"late": rdc.Delay("d", "L")}
    )
    problem = rdc.Problem(
        plant,
        controllers=[rdc.Controller(lambda v: {"u": v.late}, ["u"], period=5)],
        disturbances={"d": rdc.Steps([0, 1, 0], every=[1.6, 0.3, 23.1])},
        uncertain={"L": rdc.Interval(6, 10)},
        limits={"c": (None, 0.9)},
        cost=lambda s: 1.0,
    )
    assert rdc.verify(problem).signals["c"].worst_found[1] == pytest.approx(-np.expm1(-2.5), rel=1e-3)


@pytest.mark.slow
def test_an_approximation_that_undershoots_into_a_root_does_not_end_the_screen():
    def reactor(v):
        return {"c": (0.5 + 0.003 * v.T + 0.41 * np.cos(np.pi * (v.T - 30) / 100) ** 200) * np.sqrt(v.late) - v.c}

    problem = rdc.Problem(
        rdc.Plant(reactor, {"c": 0.1}, delays={"late": rdc.Delay("feed", 2.0)}),
        disturbances={"feed": rdc.Steps([0.01, 1], every=[1, 10])},
        uncertain={"T": rdc.Interval(0, 100)},
        limits={"c": (None, 0.97)},
        cost=lambda s: 1.0,
    )
    assert rdc.verify(problem).signals["c"].worst_found[1] == pytest.approx(1, rel=2e-3)
