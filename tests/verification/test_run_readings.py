"""What a run shows must be what the plant does: to the end of a profile, through a pipe, over a cycle, at a sample."""

import math

import control
import numpy as np
import pytest
from limited_plants import mode, over, problem_of
from scipy import integrate

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem


def lag(v):
    return {"y": (v.d - v.y) / 3}


def test_a_profile_keeps_the_value_to_which_it_jumps_last():
    profile = rdc.Profile([0, 4, 4], [1, 1, 3])
    result = rdc.verify(problem_of(lag, "y", 2.5, {"d": profile}, duration=13))
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(3 - 2 * np.exp(-3), rel=1e-6)
    longer = problem_of(lag, "y", 2.5, {"d": profile, "e": rdc.Profile([0, 13], [0, 1])})
    assert rdc.simulate(longer)["d"][-1] == 3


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


WASHOUT = control.ss(0.6, 0.4, -1.5, 1.2, 2.0, inputs="d", outputs="y")


def test_a_plant_in_discrete_time_shows_its_feedthrough_at_the_samples():
    problem = rdc.Problem(
        rdc.Plant.from_control(WASHOUT), disturbances={"d": rdc.Steps([0, 1], every=[2, 12])}, cost=lambda s: 1.0
    )
    run, steps = rdc.simulate(problem), control.step_response(WASHOUT, np.arange(6) * 2.0).outputs
    assert np.interp(3 + 2 * np.arange(6), run.times, run["y"]) == pytest.approx(steps)


@pytest.mark.parametrize("hold", [2.0, None])
def test_the_worst_case_of_that_plant_is_the_sum_of_its_pulse_response(hold):
    problem = rdc.Problem(
        rdc.Plant.from_control(WASHOUT),
        disturbances={"d": rdc.Bounded(-1, 1, hold=hold)},
        limits={"y": (None, 2.6)},
        cost=lambda s: 1.0,
    )
    result = rdc.verify(problem)
    assert result.status == "violated"
    assert result.signals["y"].worst_found[1] == pytest.approx(1.2 + 1.5, rel=1e-3)


def test_a_model_for_a_controller_keeps_the_plants_own_states():
    plant = rdc.Plant(
        lambda v: {"x": 0.5 * v.x + v.u},
        {"x": 0.0},
        {"u": 0.0, "d": 0.0},
        outputs={"y": lambda v: v.x + 2 * v.d},
        period=1.0,
    )
    model = rdc.linearised_model(plant, ["u"], ["y"], measured=["d"], period=1.0)
    assert np.shape(model.A) == (1, 1)


def two_ends(**more):
    """A lag `a`, a mode `b` whose end value reaches 2.3 only in resonance, and `c`, which rises from zero to two."""

    def rates(v):
        return {"a": v.d - v.a, "c": 2 - v.c} | mode(v, "b", 7.0, 0.01, 0.08 * v.d)

    return problem_of(rates, "a b db c", None, initial=dict.fromkeys(["a", "b", "db", "c"], 0.0), duration=9, **more)


def ends_read(problem):
    compiled = CompiledProblem(problem)
    return {compiled.loop.equations.signals.labels[row] for row in compiled.spec.rows_read("end")}


def test_an_end_value_that_a_decision_picks_is_searched():
    picked = rdc.Constraint(lambda s: s.a.end if s.route < 0.6 else s.b.end, None, 2.25)
    problem = two_ends(decisions={"route": rdc.Real(0, 1, start=0.2)}, constraints={"product": picked})
    assert ends_read(problem) == {"a", "b"}
    assert rdc.verify(problem, {"route": 0.3}).verified
    assert rdc.verify(problem, {"route": 0.9}).status == "violated"


def test_an_end_value_behind_a_logarithm_is_searched():
    score = rdc.Constraint(lambda s: math.log(s.c.end) + s.b.end, None, 2.25 + math.log(2))
    assert ends_read(problem := two_ends(constraints={"score": score})) == {"b", "c"}
    assert rdc.verify(problem).status == "violated"


def test_an_end_value_on_a_branch_that_was_never_seen_is_refused():
    narrow = rdc.Constraint(lambda s: s.b.end if abs(s.route - 0.4321) < 1e-6 else s.a.end, None, 5)
    problem = two_ends(decisions={"route": rdc.Real(0, 1, start=0.2)}, constraints={"product": narrow})
    with pytest.raises(rdc.ModelError, match=r'"b.end" is read on some branches only'):
        rdc.verify(problem, {"route": 0.4321})
