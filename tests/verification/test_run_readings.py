"""What a run shows must be what the plant does: from its first instant to its last, and through a pipe."""

import control
import numpy as np
import pytest
from limited_plants import over, problem_of
from scipy import integrate

import robustdc as rdc


def lag(v):
    return {"y": (v.d - v.y) / 3}


def test_a_profile_keeps_the_value_to_which_it_jumps_last():
    profile = rdc.Profile([0, 4, 4], [1, 1, 3])
    result = rdc.verify(problem_of(lag, "y", 2.5, {"d": profile}, duration=13))
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(3 - 2 * np.exp(-3), rel=1e-6)
    longer = problem_of(lag, "y", 2.5, {"d": profile, "e": rdc.Profile([0, 13], [0, 1])})
    assert rdc.simulate(longer)["d"][-1] == 3


def piped(rates, states, high, inlet, time, disturbances=None, **more):
    plant = rdc.Plant(rates, states, outputs={"inlet": inlet}, delays={"y": rdc.Delay("inlet", time)})
    limits = {"y": (None, high)}
    return rdc.Problem(plant, disturbances=disturbances or {}, limits=limits, cost=lambda s: 1.0, **more)


def test_a_brief_slug_that_opens_a_check_valve_leaves_the_pipe_whole():
    slug = rdc.Profile([0, 7, 7.003, 7.007, 30], [0, 0, 6, 0, 0])
    problem = piped(lambda v: {"x": (v.y - v.x) / 900}, {"x": 0.0}, 3.9, lambda v: over(v.d - 2), 1.3, {"d": slug})
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert result.signals["y"].worst_found == pytest.approx((0, 4), abs=2e-3)


@pytest.mark.parametrize("signal", ["inlet", "y"])
def test_a_spike_between_the_steps_of_a_run_with_dead_time(signal):
    def burning(c, heat):
        return 0.01 * c * np.exp(heat / (1 + heat / 40))

    def flow(c, heat):
        return -burning(c, heat), 14 * burning(c, heat) - 0.04 * heat

    def rates(v):
        return dict(zip("cT", flow(v.c, v.T), strict=True))

    run = integrate.solve_ivp(
        lambda _, x: flow(*x), (0, 60), [1, 0], "DOP853", rtol=1e-13, atol=1e-13, dense_output=True
    )
    near = run.t[burning(*run.y).argmax()] + np.linspace(-0.01, 0.01, 2001)
    peak, start = burning(*run.sol(near)).max(), {"c": 1.0, "T": 0.0}
    problem = piped(rates, start, 99, lambda v: burning(v.c, v.T), 9.0, initial=start, duration=60)
    result = rdc.verify(problem.replace(limits={signal: (None, 0.99 * peak)}))
    assert result.status == "violated"
    assert result.signals[signal].worst_found[1] == pytest.approx(peak, rel=2e-3)


def test_a_batch_fills_a_pipe_that_an_algebraic_variable_feeds_from_another():
    def rates(v):
        return {"a": 0 * v.a, "y": v.second - v.y, "z": v.z + v.z**3 - 5 * v.first}

    delays = {"first": rdc.Delay("a", 1.0), "second": rdc.Delay("z", 4.0)}
    plant = rdc.Plant(rates, {"a": 0.0, "y": 0.0}, algebraic={"z": 0.5}, delays=delays)
    run = rdc.simulate(rdc.Problem(plant, initial={"a": 2, "y": 0}, duration=3, cost=lambda s: 1.0))
    assert run["y"][-1] == pytest.approx(2 * (1 - np.exp(-3)), rel=1e-5)


def test_a_default_parameter_that_is_read_only_above_a_weir_can_be_uncertain():
    def rates(t, x, u, params):
        return [u[0] - x[0] - (params.get("weir", 4.0) * (x[0] - 1.5) if x[0] > 1.5 else 0.0)]

    plant = rdc.Plant.from_control(control.nlsys(rates, None, states=["h"], inputs=["q"], outputs=["h"]))
    given = {"disturbances": {"q": rdc.Bounded(-3, 3)}, "uncertain": {"weir": rdc.Interval(1, 4)}}
    result = rdc.verify(rdc.Problem(plant, **given, limits={"h": (None, 2.2)}, cost=lambda s: 1.0))
    assert result.signals["h"].worst_found[1] == pytest.approx(2.25, rel=1e-4)


def test_a_timer_sends_brief_doses_into_a_pipe():
    def doses(v):
        return v.d * sum(over(1 - np.abs(v.t - x) / 0.2) for x in (7.3, 19.9))

    start = {"t": 0.0, "x": 0.0}
    problem = piped(
        lambda v: {"t": 1.0, "x": v.y}, start, 9, doses, 25.0, {"d": rdc.Steps([2, 2], every=30)}, initial=start
    )
    assert rdc.simulate(problem)["x"][-1] == pytest.approx(2 * 2 * 0.2, rel=5e-3)


@pytest.mark.slow
def test_a_linear_peak_between_the_steps_of_a_finite_run_with_dead_time():
    # After a step, y = t exp(-t), whose peak is 1 / e.
    swing, delays = {"d": rdc.Bounded(0, 1, nominal=0, hold=90)}, {"late": rdc.Delay("d", 20.27)}
    problem = problem_of(
        lambda v: {"a": v.late - v.a, "b": v.a - v.b},
        "a b",
        0.367,
        swing,
        lambda v: v.a - v.b,
        delays=delays,
        duration=70,
    )
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(1 / np.e, rel=2e-3)


def test_a_sinusoid_that_ends_before_the_run_gets_a_note():
    waves = {"d": rdc.Sinusoid(0, 1, period=1), "e": rdc.Steps([0, 1], every=12)}
    assert any('"d" is not repeated' in note for note in rdc.verify(problem_of(lag, "y", 9, waves)).notes)


def test_a_finite_run_from_an_unstable_rest_is_violated():
    result = rdc.verify(problem_of(lambda v: {"y": 0.2 * v.y + v.d}, "y", 9, duration=1))
    assert "unstable" in result.violations[0].message


def test_a_batch_leaves_out_the_level_from_which_a_profile_jumps_at_the_start():
    drop = {"d": rdc.Profile([0, 0, 4], [3, 1, 1])}
    problem = problem_of(lambda v: {"x": -v.x}, {"x": 2.0}, 2.1, drop, lambda v: v.d * v.x, initial={"x": 2.0})
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(2)
