"""A cyclic problem is judged on its own cycle, which must attract the true loop."""

import numpy as np
import pytest
from limited_plants import mode, over, problem_of

import robustdc as rdc


def lag(v):
    return {"y": (v.d - v.y) / 3}


def cycle(**more):
    """A lag under a square wave of period 2 between 0 and 4. Its steady value at the first level is never reached."""
    return problem_of(lag, "y", None, {"d": rdc.Steps([0, 4], every=1)}, cyclic=True).replace(**more)


LOWEST, HIGHEST = 4 / (1 + np.exp(1 / 3)), 4 / (1 + np.exp(-1 / 3))


def test_the_extremes_of_a_cycle_leave_out_the_steady_state():
    result = rdc.verify(cycle(limits={"y": (1.6, 2.4)}))
    assert result.verified
    assert result.signals["y"].worst_found == pytest.approx((LOWEST, HIGHEST), rel=1e-5)
    assert result.signals["y"].nominal == pytest.approx((0, 0), abs=1e-9)
    assert rdc.verify(cycle(constraints={"cools": rdc.Constraint(lambda s: s.y.min, None, 1.6)})).status == "violated"
    assert rdc.verify(cycle(cost=lambda s: s.y.nominal + s.y.min)).cost == pytest.approx(LOWEST, rel=1e-3)


@pytest.mark.parametrize("method", ["pse", "dynopt"])
def test_a_cycle_is_designed_for_its_own_range(method):
    plant = rdc.Plant(lambda v: {"y": (v.d - v.y) / v.size}, {"y": 0.0})
    decisions = {"size": rdc.Real(0.3, 20, start=10)}
    problem = cycle(plant=plant, decisions=decisions, limits={"y": (LOWEST, None)}, cost=lambda s: s.size)
    result = rdc.design(problem, method)
    assert result.verified
    assert result.decisions["size"] == pytest.approx(3, rel=0.01)


def test_a_cycle_that_pumps_one_mode_among_many_is_unstable():
    speeds = np.pi * np.append(1, np.linspace(0.15, 2.3, 17))

    def rates(v):
        return {"x": speeds * v.s, "s": -0.05 * v.s - speeds * (1 + 0.05 * v.d) * v.x + 0.01 * v.d}

    # In Mathieu's equation the first mode grows at 0.05 pi / 4, and is damped at 0.025.
    states, wave = {"x": np.zeros(18), "s": np.zeros(18)}, rdc.Sinusoid(0, 1, period=1, duration=1)
    result = rdc.verify(problem_of(rates, states, None, {"d": wave}, cyclic=True))
    assert "grows 1.01 times" in result.violations[0].message


def test_a_cycle_says_which_profile_it_does_not_repeat():
    problem = cycle(disturbances={"d": rdc.Steps([0, 4], every=1), "e": rdc.Sinusoid(0, 1, period=2)})
    assert any('"d" is not repeated' in note for note in rdc.verify(problem).notes)
    assert not any("not repeated" in note for note in rdc.verify(problem.replace(duration=2)).notes)


@pytest.mark.slow
def test_a_slow_state_reaches_its_cycle_under_the_true_dead_time():
    doses, delays = {"d": rdc.Steps([0, 2, 0], every=[1, 0.4, 6.6])}, {"late": rdc.Delay("d", 5.0)}
    problem = problem_of(lambda v: {"y": (v.late**2 - v.y) / 3e4}, "y", 9, doses, delays=delays, cyclic=True)
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(4 * 0.4 / 8, rel=3e-3)


@pytest.mark.slow
def test_a_state_that_is_quick_only_at_the_first_level_reaches_its_true_cycle():
    # Each cycle adds 0.4 x 0.5, and the flush leaves exp(-0.2) of the whole.
    given = {"q": rdc.Steps([2, 0], every=[0.1, 7.9]), "c": rdc.Steps([0, 1, 0], every=[1, 0.4, 6.6])}
    problem = problem_of(
        lambda v: {"y": over(v.late - 0.5) - v.q * v.y},
        "y",
        9,
        given,
        delays={"late": rdc.Delay("c", 5.0)},
        cyclic=True,
    )
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(0.2 / (1 - np.exp(-0.2)), rel=2e-3)


def flow_loop(gain, **more):
    """The flow is read late, so `u[k + 1] = u[k] - gain g u[k - 1]` is stable while `gain g` is below one."""
    law = rdc.Controller(lambda v: {"u": v.u + gain * (v.wanted - v.y)}, {"u": 1.0}, period=2.0)
    plant = rdc.Plant(
        lambda v: {"h": (v.y - v.h) / 3},
        {"h": 1.0},
        {"u": 1.0, "g": 1.0, "wanted": 1.0},
        outputs={"y": lambda v: v.g * v.late},
        delays={"late": rdc.Delay("u", 2.03)},
    )
    return rdc.verify(rdc.Problem(plant, controllers=[law], limits={"y": (None, 30)}, cost=lambda s: 1.0, **more))


@pytest.mark.parametrize(("gain", "status"), [(0.9, "verified"), (1.015, "violated")])
def test_a_cycle_that_only_the_true_dead_time_makes_unstable(gain, status):
    assert flow_loop(gain, disturbances={"wanted": rdc.Steps([1, 1.2], every=8)}, cyclic=True).status == status


@pytest.mark.slow
def test_the_same_loop_is_unstable_at_a_level_that_may_be_held():
    assert flow_loop(0.9, disturbances={"g": rdc.Bounded(0.87, 1.13, rate=0.001)}).status == "violated"


def test_a_cycle_pumps_a_mode_at_half_its_frequency_inside_an_interval():
    def rates(v):
        return {"y": v.q, "q": 0.1 - v.w**2 * (1 + v.d) * v.y - 0.03 * v.q}

    wave, speed = {"d": rdc.Sinusoid(0, 0.1, frequency=4, duration=np.pi / 2)}, {"w": rdc.Interval(1.3, 3.6)}
    result = rdc.verify(problem_of(rates, "y q", 1, wave, uncertain=speed, cyclic=True))
    assert "at w = 2" in result.violations[0].message


def test_a_small_cycle_is_unstable_in_a_band_in_which_two_modes_are_pumped_together():
    def rates(v):
        return mode(v, "y", 1.0, 0.02, v.d * (0.1 - v.z)) | mode(v, "z", v.w, 0.0125, -v.d * v.y / v.w**2)

    wave = {"d": rdc.Sinusoid(0, 0.16, frequency=2.6, duration=2 * np.pi / 2.6)}
    result = rdc.verify(problem_of(rates, "y dy z dz", 0.3, wave, cyclic=True, uncertain={"w": rdc.Interval(1.2, 2.6)}))
    assert "unstable" in result.violations[0].message
    assert 1 + result.violations[0].witness.parameters["w"] == pytest.approx(2.6, abs=0.06)
