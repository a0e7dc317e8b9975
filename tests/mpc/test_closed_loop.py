"""Constrained MPC in a problem, against a simulation written out by hand; starts, cycles and integrals."""

import math

import numpy as np
import pytest
from problems import compiled
from scipy import integrate, optimize

import robustdc as rdc

POLE = math.exp(-0.5)


def heater(sqrt=np.sqrt, problem=(), **tuning):
    """At rest y = u = 1. The load steps up by 1.5 at t = 3."""
    model = rdc.mpc.LinearModel(POLE, 1 - POLE, 1, period=0.5, u0=1)
    law = rdc.MPC(model, {"y": 1}, ["u"], horizon=4, **{"move_weight": "weight", **tuning})
    return rdc.Problem(
        rdc.Plant(lambda v: {"y": v.u + v.load - v.y * sqrt(v.y)}, {"y": 1.2}, {"u": 1.0}),
        **{
            "controllers": [law],
            "disturbances": {"load": rdc.Steps([0, 1.5], every=[3, 7])},
            "decisions": {"weight": rdc.Real(0.01, 50, start=1), "least": rdc.Real(-1, 0.9, start=-0.2)},
            "limits": {"y": (0, 3)},
            "cost": lambda s: s.y.integral,
            **dict(problem),
        },
    )


@pytest.mark.parametrize(
    ("least", "sqrt"), [(-0.2, np.sqrt), (-0.2, lambda x: math.sqrt(compiled(x))), (None, np.sqrt)]
)
def test_a_run_equals_one_written_by_hand(least, sqrt):
    problem = heater(sqrt, limits={} if least is None else {"u": ("least", None)})
    y, u, x, area, decay = 1.0, 1.0, 0.0, 0.0, POLE ** np.arange(1, 5)
    for k in range(20):  # with one move, the bounded optimum is the free one, clipped
        error = 1 - (decay * x + y - x + (1 - decay) * (u - 1))
        u = max(u + (1 - decay) @ error / ((1 - decay) @ (1 - decay) + 1), -np.inf if least is None else least)
        x, push = POLE * x + (1 - POLE) * (u - 1), u + 1.5 * (k >= 6)
        run = integrate.solve_ivp(lambda t, z, q=push: [q - z[0] ** 1.5, z[0]], (0, 0.5), [y, area], rtol=1e-10)
        y, area = run.y[:, -1]
    run = rdc.simulate(problem)
    assert [run["y"][-1], run["u"][-1]] == pytest.approx([y, u], abs=1e-6)
    assert rdc.verify(problem).cost == pytest.approx(area, rel=1e-5)
    assert (u == -0.2) == (least is not None)


def test_a_load_that_the_model_does_not_know_leaves_no_offset():
    run = rdc.simulate(heater(limits={"u": (-2, 2)}), times=[0, 60], disturbances={"load": 1.5})
    assert [run["y"][-1], run["u"][-1]] == pytest.approx([1, -0.5], abs=1e-6)


def test_an_infeasible_programme_is_a_violation_with_its_time_and_its_limit():
    limits = {"y": (None, 1.3), "u": (0.8, None)}
    result = rdc.verify(heater(limits=limits))
    assert result.status == "violated"
    assert "at t = 3.5, the MPC's" in result.violations[0].message
    assert "no move holds y <= 1.3 together with u >= 0.8" in result.violations[0].message
    with pytest.raises(rdc.OperatingError, match=r"at t = 3\.5.*y <= 1\.3"):
        rdc.simulate(heater(limits=limits), None, result.violations[0].witness)
    soft = rdc.simulate(heater(limits=limits, soft=1e3))
    assert soft["y"][-1] == pytest.approx(2.3 ** (2 / 3), rel=1e-4)


def test_an_infeasible_programme_under_a_bounded_disturbance_has_a_witness():
    problem = heater(limits={"y": (None, 1.3), "u": (0.8, None)}, problem=BOUNDED)
    (violation,) = rdc.verify(problem).violations
    assert violation.message.startswith("at t = ") and "no move holds y <= 1.3" in violation.message
    with pytest.raises(rdc.OperatingError, match=violation.message[:20]):
        rdc.simulate(problem, None, violation.witness)


BOUNDED = {"disturbances": {"load": rdc.Bounded(-0.5, 0.8, nominal=0)}, "cost": lambda s: s.y.max}


@pytest.mark.parametrize("method", ["mu", "mu-sim"])
def test_a_weight_is_designed_against_a_bounded_disturbance(method):
    # The heaviest weight on moves that holds the limit.
    changes = {"limits": {"y": (None, 1.55)}, "cost": lambda s: -s.weight}
    result = rdc.design(heater(problem=BOUNDED | changes), method)
    assert result.verified and 0.02 < result.decisions["weight"] < 45
    if method == "mu-sim":
        heavier = {"weight": 1.1 * result.decisions["weight"]}
        assert rdc.verify(heater(problem=BOUNDED | changes), heavier).status == "violated"


def test_validation_over_the_range_finds_the_corner_that_fails():
    problem = heater(limits={"y": (None, 1.6), "u": ("least", None)})
    good, bad = rdc.validate_range(problem, {"least": (-1, -0.6)}), rdc.validate_range(problem, ["least"])
    assert good.passed and len(good.results) == 3
    assert good.tracking["y"] == pytest.approx(rdc.simulate(problem, {"least": -0.6})["y"].max() - 1, rel=1e-3)
    assert not bad.passed and [x.decisions["least"] for x in bad.results if not x.verified] == [0.9]
    assert "y <= 1.6" in str(bad)


def lag(dynamics=lambda v: {"y": v.d - v.y}, **more):
    settings = {"disturbances": {"d": rdc.Sinusoid(1, 0.8, frequency=2, duration=np.pi)}, "cost": lambda s: s.y.max}
    return rdc.Problem(rdc.Plant(dynamics, {"y": 1.0}), **settings | more)


def test_a_cyclic_run_has_no_transient():
    assert rdc.verify(lag(cyclic=True)).cost == pytest.approx(1 + 0.8 / math.sqrt(5), rel=1e-5)

    def after(y):
        return integrate.solve_ivp(lambda t, y: 1 + 0.8 * np.sin(2 * t) - y**4, (0, np.pi), [y], rtol=1e-10).y[0, -1]

    run = rdc.simulate(lag(lambda v: {"y": v.d - v.y**4}, cyclic=True))
    assert run["y"][[0, -1]] == pytest.approx(optimize.brentq(lambda y: after(y) - y, 0, 2), rel=1e-4)


def test_an_integral_spans_the_run_whatever_the_unit_of_time():
    day = {"d": rdc.Sinusoid(1, 0.8, period=86400, duration=86400)}
    problem = lag(lambda v: {"y": (v.d - v.y) / 3600}, disturbances=day, cyclic=True, cost=lambda s: s.y.integral)
    assert rdc.verify(problem).cost == pytest.approx(86400, rel=1e-5)


def test_a_cycle_that_the_plant_would_leave_is_a_violation():
    # Rest is stable and y = 1 returns exactly, but the mean rate of growth over a cycle is 5 * 0.32 - 1.
    result = rdc.verify(lag(lambda v: {"y": (5 * (v.d - 1) ** 2 - 1) * (v.y - 1)}, cyclic=True))
    assert result.status == "violated" and "cycle is unstable" in result.violations[0].message


@pytest.mark.parametrize("method", ["dynopt", rdc.PSE(start="given")])
def test_a_free_initial_state_is_a_decision(method):
    # y = 1 + (y0 - 1) exp(-t), and its integral to t = 2 must reach 4.
    problem = lag(
        disturbances={"d": rdc.Steps([1], every=2)},
        initial={"y": "y0"},
        decisions={"y0": rdc.Real(1, 9, start=8)},
        constraints={"yield": rdc.Constraint(lambda s: s.y.integral, low=4)},
    )
    result = rdc.design(problem, method)
    assert result.verified and result.decisions["y0"] == pytest.approx(1 + 2 / (1 - math.exp(-2)), rel=1e-3)
    assert rdc.simulate(problem, result)["y"][0] == result.decisions["y0"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lag(initial={"Y": 1}), 'initial has "Y"'),
        (lambda: lag(initial={"y": [1, 2]}), "shape"),
        (lambda: lag(initial={"y": 1}, cyclic=True), "not both"),
        (lambda: lag(cyclic=True, disturbances={"d": rdc.Bounded(0, 1)}), "given profiles"),
        (lambda: heater(problem={"cyclic": True, "disturbances": {"load": rdc.Steps([0], every=1.2)}}), "no multiple"),
        (lambda: heater(move_weight=[1, 2]), "one for each of u"),
        (lambda: heater(limits={"u": (1, 0)}), "reversed"),
        (lambda: heater(limits={"u": ("lest", 2)}), 'Did you mean "least"'),
        (lambda: heater(measured=["load"]), "0 measured values"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(rdc.InputError, match=message):
        build()


def test_models_of_a_tank_have_its_gains():
    # At rest V = (F / z)², so at F = 0.2 and z = 0.1 the gains are -80 and 40, and the time constant is 40.
    tank = rdc.Plant(lambda v: {"V": v.F - v.z * np.sqrt(v.V)}, {"V": 3.0}, {"z": 0.15})
    model = rdc.linearised_model(tank, ["z"], ["V"], measured=["F"], at={"F": 0.2, "V": 4}, period=5)
    assert [*model.steady_gain[0], *model.u0, model.A.item()] == pytest.approx([-80, 40, 0.1, math.exp(-5 / 40)])
    steps = rdc.step_model(tank, ["z"], ["V"], at={"F": 0.2, "z": 0.1})
    up, down = (4 / 1.1**2 - 4) / 0.01, (4 / 0.9**2 - 4) / -0.01
    assert steps.gain.item() == pytest.approx((up + down) / 2, rel=0.01)
    assert steps.uncertainty.item() == pytest.approx((down - up) / (down + up), rel=0.05)
    fitted = rdc.identified_model(tank, {"z": (0.097, 0.103)}, ["V"], designs={"F": (0.19, 0.21)}, period=5)
    assert fitted.steady_gain[0] == pytest.approx([-80, 40], rel=0.05) and 0.85 < fitted.fit[0] < 1


def test_a_step_model_follows_a_continuous_decision():
    # At rest V = (F / z)², so the gain is -2 V^1.5 / F and the time constant is 2 V / F.
    tank = rdc.Plant(lambda v: {"V": v.F - v.z * np.sqrt(v.V)}, {"V": 3.0}, {"z": 0.15})
    model = rdc.scheduled_step_model(tank, ["z"], ["V"], over={"Vsp": (2, 5)}, at={"F": 0.2, "V": "Vsp"}, size=0.01)
    found = model({"Vsp": 3.3})
    assert [found.gain.item(), found.time_constant.item()] == pytest.approx([-10 * 3.3**1.5, 33], rel=2e-3)
    problem = rdc.Problem(
        tank,
        controllers=[rdc.StepMPC(model, {"V": "Vsp"}, ["z"], period=20, horizon=2, move_weight=20, memory=12)],
        disturbances={"F": rdc.Sinusoid(0.2, 0.02, period=400, duration=400)},
        cyclic=True,
        decisions={"Vsp": rdc.Real(2, 5)},
        limits={"V": (2.5, None)},
        cost=lambda s: s.V.max,
    )
    result = rdc.design(problem)
    assert result.verified and "untraced" not in str(result)
    assert result.signals["V"].worst_found[0] == pytest.approx(2.5, abs=0.02)
    with pytest.raises(rdc.InputError, match="from 2 to 5, and not at 6"):
        rdc.analyze(problem, {"Vsp": 6})
