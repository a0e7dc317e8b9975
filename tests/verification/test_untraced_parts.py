"""Thresholds in and beside the parts of a loop that run in Python: an MPC with limits, and the user's own tables."""

import numpy as np
import pytest
from limited_plants import SWING, mode, over, problem_of

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem

TIMES = (np.arange(40_000) + 0.5) / 1000
PULSE = sum(
    sign * w / 0.96**0.5 * np.exp(-0.2 * w * TIMES) * np.sin(0.96**0.5 * w * TIMES) for sign, w in [(1, 1), (-1, 2.3)]
)
#: The most that the difference of two modes reaches. Only an irregular history comes within 8 % of it.
REACH = np.abs(PULSE).sum() / 1000
LAG = np.exp(-0.5)


def plant(force=lambda v: v.d, **outputs):
    def rates(v):
        return mode(v, "a", 1.0, 0.2, force(v)) | mode(v, "b", 2.3, 0.2, force(v)) | {"x": v.u + 0.2 * v.d - v.x}

    states = dict.fromkeys(["a", "da", "b", "db", "x"], 0.0)
    return rdc.Plant(rates, states, {"u": 0.0}, outputs={"P": lambda v: v.a - v.b, **outputs})


def verify(plant, limits, controllers=(), **more):
    controllers = list(controllers) or [rdc.PI("x", "u", setpoint=0.0, gain=0.5, reset=None)]
    return rdc.verify(
        rdc.Problem(plant, controllers=controllers, disturbances={"d": SWING}, limits=limits, cost=lambda s: 1, **more)
    )


def relief(v):
    return max(float(np.nan_to_num(v.a - v.b)) / REACH - 0.92, 0.0) / 0.08


def regulator(**more):
    return rdc.MPC(
        rdc.mpc.LinearModel(LAG, 1 - LAG, 1, period=0.5), {"x": 0.0}, ["u"], horizon=4, move_weight=0.1, **more
    )


def test_a_hard_limit_of_an_mpc_cannot_be_held_under_an_irregular_history():
    model = rdc.mpc.LinearModel(LAG, 1 - LAG, [[1], [0.005]], period=0.5)  # it can lower its forecast of P by 0.01
    limits = {"u": (-1, 1), "P": (None, 0.97 * REACH)}
    law = rdc.MPC(model, {"x": 0.0, "P": 0.0}, ["u"], horizon=4, move_weight=0.1, output_weight=[1, 0], limits=limits)
    result = verify(plant(), {"x": (-5, 5)}, [law])
    assert result.status == "violated" and "infeasible" in result.violations[0].message


@pytest.mark.slow
def test_a_traced_weir_with_no_slope_at_rest_is_driven_beside_an_mpc_with_limits():
    weir = plant(lambda v: v.d**3, y=lambda v: over(v.a - v.b - 0.92 * REACH) / (0.08 * REACH))
    result = verify(weir, {"y": (None, 0.1)}, [regulator(limits={"u": (-1, 1)})])
    assert result.signals["y"].worst_found[1] == pytest.approx(1, rel=0.03)


def test_a_state_weight_without_limits_is_compiled_to_the_law_that_the_solver_gives():
    def problem(**more):
        step = {"d": rdc.Steps([0, 1], every=5)}
        return rdc.Problem(
            plant(), controllers=[regulator(state_weight=2, **more)], disturbances=step, cost=lambda s: 1
        )

    free, solved = problem(), problem(limits={"u": (-99, 99)})
    assert CompiledProblem(free).loop.exact and not CompiledProblem(solved).loop.exact
    ends = [rdc.simulate(x)["u"][-1] for x in (free, solved)]
    assert ends[0] == pytest.approx(ends[1], rel=1e-6) and -0.19 < ends[0] < -0.01  # that weight leaves an offset


@pytest.mark.slow
def test_an_untraced_sampled_override_is_probed():
    law = rdc.Controller(lambda v: {"u": relief(v)}, ["u"], period=0.5)
    assert verify(plant(), {"u": (None, 0.1)}, [law]).signals["u"].worst_found[1] == pytest.approx(1, rel=0.03)


@pytest.mark.study
def test_an_untraced_relief_is_probed_in_a_finite_run():
    result = verify(plant(y=relief), {"y": (None, 0.1)}, duration=40)
    assert result.signals["y"].worst_found[1] == pytest.approx(1, rel=0.03)


@pytest.mark.study
def test_an_untraced_relief_lifts_only_at_the_corner_that_is_mildest_without_it():
    lifting = plant(lambda v: v.k * v.d, y=lambda v: relief(v) + 0.05 * v.x / v.k)
    assert verify(lifting, {"y": (None, 0.3)}, uncertain={"k": rdc.Interval(0.5, 1)}).status == "violated"


@pytest.mark.study
def test_a_mode_beside_an_mpc_is_forced_only_in_a_band_of_the_load():
    def rates(v):
        return mode(v, "y", 1.0, 0.2, np.exp(-(((v.d - 0.55) / 0.12) ** 2)) * v.e) | {"x": v.u - v.d - v.x}

    left = np.exp(-0.2 * np.pi / 0.96**0.5)
    problem = rdc.Problem(
        rdc.Plant(rates, dict.fromkeys(["y", "dy", "x"], 0.0), {"u": 0.0}),
        controllers=[regulator(limits={"u": (-0.8, 0.8)})],
        disturbances={"d": SWING, "e": SWING},
        limits={"y": (None, 0.97 * (1 + left) / (1 - left))},
        cost=lambda s: 1,
    )
    assert rdc.verify(problem).status == "violated"


@pytest.mark.parametrize("offset", [0.1, 3.0], ids=["free", "at a limit"])
def test_the_jacobian_of_a_solved_move_is_that_of_differences(offset):
    problem = rdc.Problem(
        plant(), controllers=[regulator(limits={"u": (-1, 1)})], disturbances={"d": SWING}, cost=lambda s: 1
    )
    compiled = CompiledProblem(problem)
    point, (jump,) = compiled.operating_point({}, compiled.uncertainty.nominal()), compiled.loop.jumps
    state, rest = point.state + offset * (np.arange(len(point.state)) == 4), (point.disturbances, point.parameters)
    steps = 1e-6 * np.eye(len(state))
    differences = np.transpose([(jump(state + x, *rest) - jump(state - x, *rest)) / 2e-6 for x in steps])
    assert jump.linearise(state, *rest, point.sizes)[1][:, : len(state)] == pytest.approx(differences, abs=1e-7)
    assert bool(np.isclose(jump(state, *rest), -1).any()) == (offset > 1)


def untraced(x):
    return float(np.nan_to_num(x))


def test_a_spike_after_each_sample_of_a_given_profile_is_seen_in_an_untraced_plant():
    # One sample steps by one, and the difference of two lags, of 0.002 and 0.001, peaks at a quarter of that.
    law, ramp = rdc.Controller(lambda v: {"u": v.d}, ["u"], period=7.3), rdc.Profile([0, 600, 600, 1000], [0, 0, 1, 1])
    problem = problem_of(
        lambda v: {"a": 1000 * untraced(v.u - v.a), "b": 500 * (v.u - v.b), "slow": (v.d - v.slow) / 100},
        "a b slow",
        0.24,
        {"d": ramp},
        y=lambda v: v.a - v.b + 0.1 * v.slow**4,
        controllers=[law],
    )
    assert rdc.verify(problem).signals["y"].worst_found[1] == pytest.approx(0.25, rel=1e-3)
