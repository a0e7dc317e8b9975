"""What a run shows must be what the plant does: to the end of a profile, through a pipe, and over a cycle."""

import math

import control
import numpy as np
import pytest
from limited_plants import mode, over, problem_of
from scipy import integrate, interpolate, stats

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


def test_a_constraint_on_a_peak_that_is_easiest_half_way_is_refused():
    band = rdc.Constraint(lambda s: abs(s.a.max - 0.8), None, 0.3)
    with pytest.raises(rdc.ModelError, match="gets easier the further"):
        rdc.verify(two_ends(constraints={"band": band}).replace(disturbances={"d": rdc.Bounded(0.1, 0.85)}))


def test_a_side_that_is_read_after_a_table_is_searched():
    table = interpolate.interp1d([1.99, 2.01], [0, 0])
    problem = two_ends(constraints={"k": rdc.Constraint(lambda s: float(table(s.c.max)) - s.b.min, None, 9)})
    spec = CompiledProblem(problem.replace(limits={"b": (None, 50)})).spec
    assert (0, spec.names.index("b")) in spec.limits[-1].reads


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


def share_of_time(problem):
    return rdc.verify(problem.replace(chance=rdc.Chance(0.9, share="time", draws=100))).coverage[0].estimate


@pytest.mark.parametrize("sign", [1, -1])
def test_the_share_of_time_of_a_signal_that_jumps_across_its_limit(sign):
    flush = rdc.Steps([0, stats.norm(5 * sign, 0.01), 0], every=[20, 4.4, 75.6])
    problem = problem_of(lambda v: {"x": v.d - v.x}, "x", None, {"d": flush}, y=lambda v: v.d + 1e-3 * v.x)
    assert share_of_time(problem.replace(limits={"y": (None, 4.7) if sign > 0 else (-4.7, None)})) == pytest.approx(
        0.956
    )


def test_the_share_of_time_of_a_spike_after_each_sample():
    # Each sample steps by 2, and the washout 2 exp(-t / 0.02) is above 0.5 for 0.02 ln 4.
    law, ramp = rdc.Controller(lambda v: {"u": v.d}, ["u"], period=1), rdc.Profile([0, 300], [0, stats.norm(600, 0.1)])
    problem = problem_of(
        lambda v: {"x": 50 * (v.u - v.x)}, "x", 0.5, {"d": ramp}, y=lambda v: v.u - v.x, controllers=[law]
    )
    assert 1 - share_of_time(problem) == pytest.approx(0.02 * np.log(4), rel=0.05)  # by chords
