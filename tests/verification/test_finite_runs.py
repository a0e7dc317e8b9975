"""Batches, start-ups and runs of given duration, against closed forms and dynamic programming."""

import math

import numpy as np
import pytest
from problems import filling, has_compiler, lag, oscillator
from scipy import integrate, linalg, stats

import robustdc as rdc


def batch(dynamics, initial, duration, **fields):
    defaults = {"disturbances": {"d": rdc.Bounded(-1, 1)}, "cost": lambda s: 0}
    plant = fields.pop("plant", {})
    return rdc.Problem(rdc.Plant(dynamics, initial, **plant), initial=initial, duration=duration, **defaults | fields)


@pytest.mark.parametrize("method", ["auto", "mu-sim", "pse"])
def test_an_integrating_plant_is_sized_for_its_worst_run(method):
    result = rdc.design(filling(), method)
    assert result.verified
    assert result.decisions["area"] == pytest.approx(4, rel=2e-3)
    assert result.signals["h"].worst_found[0] == 1


@pytest.mark.parametrize("method", ["gamma", "mu", "peak", "enclosure", "sequential"])
def test_a_method_that_needs_a_steady_state_names_one_that_does_not(method):
    with pytest.raises(rdc.InputError, match=r"steady state.*dynopt"):
        rdc.design(filling(), method)


def test_under_profiles_too_a_method_says_that_it_needs_a_steady_state():
    with pytest.raises(rdc.InputError, match=r"needs a steady state.*dynopt"):
        rdc.design(filling(disturbances={"q": rdc.Steps([1, 3], every=2)}), "mu")


def test_a_duration_from_rest_needs_less_than_for_ever():
    result = rdc.design(lag(duration=1))
    assert result.verified
    assert result.decisions["size"] == pytest.approx(4 * (1 - math.exp(-0.5)), rel=2e-3)


def test_a_resonance_builds_up_for_as_long_as_the_run_lasts():
    damping, end = 0.02, 40
    speed = math.sqrt(1 - damping**2)
    times = np.linspace(0, end, 200_001)
    truth = integrate.trapezoid(np.abs(np.exp(-damping * times) * np.sin(speed * times) / speed), times)
    found = rdc.verify(oscillator(damping, duration=end), {"size": 1}).signals["y"].worst_found
    assert found == pytest.approx((-truth, truth), rel=1e-3)


def test_the_extremes_of_a_start_up_leave_out_the_steady_state():
    problem = batch(lambda v: {"x": 5 + v.d - v.x}, {"x": 0.0}, 1, limits={"x": (None, 4)}, cost=lambda s: s.x.nominal)
    for disturbances, level in (({"d": rdc.Bounded(-1, 1)}, 6), ({"d": rdc.Steps([0], every=7)}, 5)):
        result = rdc.verify(problem.replace(disturbances=disturbances))
        assert result.verified and result.cost == pytest.approx(5)
        assert result.signals["x"].worst_found == pytest.approx((0, level * (1 - math.exp(-1))), abs=1e-4)


def test_end_values_and_integrals_come_from_their_own_worst_runs():
    product = rdc.Constraint(lambda s: s.h.end, low=1.5)
    result = rdc.design(filling(constraints={"product": product}, cost=lambda s: s.h.integral))
    assert result.verified
    assert result.decisions["area"] == pytest.approx(8, rel=2e-3)
    assert result.cost == pytest.approx(4 + 3 / 8 * 8, rel=2e-3)


def test_a_function_of_two_end_values_is_judged_on_one_run():
    gap = {"gap": rdc.Constraint(lambda s: s.a.end - s.b.end, high=1)}
    result = rdc.verify(batch(lambda v: {"a": v.d, "b": 0.9 * v.d}, {"a": 0.0, "b": 0.0}, 2, constraints=gap))
    assert result.verified and result.limits[0].value == pytest.approx(0.2, rel=1e-4)


def test_an_integral_whose_worst_history_switches():
    """The integral of x - 2 y with x' = d and y' = x weighs d at a time s before the end by s - s^2."""
    problem = batch(lambda v: {"x": v.d, "y": v.x}, {"x": 0.0, "y": 0.0}, 1.5)
    result = rdc.verify(problem.replace(cost=lambda s: s.x.integral - 2 * s.y.integral))
    assert result.cost == pytest.approx(1 / 3, rel=1e-3)


def test_a_worst_history_inside_the_range_is_found():
    """x' = 1 - (d - t)^2 is largest where d follows the clock."""
    problem = batch(lambda v: {"x": 1 - 30 * (v.d - v.t) ** 2, "t": 1}, {"x": 0.0, "t": -0.7}, 1.5)
    assert rdc.verify(problem.replace(cost=lambda s: s.x.end)).cost == pytest.approx(1.5, rel=5e-3)


def test_holds_and_rates_count_from_the_start():
    ramped = rdc.verify(filling(disturbances={"q": rdc.Bounded(1, 3, rate=0.5)}), {"area": 1})
    assert ramped.signals["h"].worst_found[1] == pytest.approx(1 + 12 - 1, rel=1e-3)
    held = {"d": rdc.Bounded(-1, 1, hold=2)}
    problem = batch(lambda v: {"x": v.d * (v.t - 1), "t": 1}, {"x": 0.0, "t": 0.0}, 3, disturbances=held)
    assert rdc.verify(problem).signals["x"].worst_found[1] == pytest.approx(1.5, rel=1e-3)


def test_controllers_start_from_their_bias_and_without_a_kick():
    law = rdc.PID("x", "u", setpoint=2, gain=1e-9, reset=1, derivative=1e9, bias=0.5)
    problem = batch(lambda v: {"x": v.u}, {"x": 1.0}, 2, controllers=[law], disturbances={}, limits={"x": (0, 3)})
    assert rdc.verify(problem).signals["x"].worst_found == pytest.approx((1, 2), rel=1e-5)


def test_a_sampled_loop_fills_an_empty_tank():
    law = rdc.PI("h", "u", setpoint=1, gain=1, reset=None, bias=0.5, period=0.5)

    def rate(h, u, d):
        return u + 0.1 * d - 0.5 * np.sqrt(np.maximum(h, 0))

    problem = batch(lambda v: {"h": rate(v.h, v.u, v.d)}, {"h": 0.0}, 3, controllers=[law], limits={"h": (None, 2)})
    level = 0.0
    for _ in range(6):
        solved = integrate.solve_ivp(lambda t, h, u: rate(h, u, 1), (0, 0.5), [level], args=(1.5 - level,), rtol=1e-9)
        level = solved.y[0, -1]
    assert rdc.verify(problem).signals["h"].worst_found[1] == pytest.approx(level, rel=1e-3)


def test_an_outflow_may_start_at_the_root_of_zero():
    """h' = 1 - sqrt(h) takes the time -2 (r + log(1 - r)) to reach h = r^2."""
    end = -2 * (0.8 + math.log(0.2))
    problem = batch(lambda v: {"h": 0.75 + v.d / 4 - np.sqrt(v.h)}, {"h": 0.0}, end, limits={"h": (None, 1)})
    assert rdc.verify(problem).signals["h"].worst_found[1] == pytest.approx(0.64, rel=1e-4)


def test_a_dead_time_is_exact_and_starts_full():
    plant = {"delays": {"late": rdc.Delay("x", 1.0)}}
    problem = batch(lambda v: {"x": v.d, "y": v.late}, {"x": 2.0, "y": 0.0}, 3, plant=plant, cost=lambda s: s.y.end)
    assert rdc.verify(problem).cost == pytest.approx(2 * 3 + 2, rel=1e-4)


def test_an_unstable_plant_is_judged_by_its_run_alone():
    problem = batch(lambda v: {"x": v.x + v.d}, {"x": 1.0}, 2, limits={"x": (None, 14)})
    assert (result := rdc.verify(problem)).verified
    assert result.signals["x"].worst_found[1] == pytest.approx(2 * math.exp(2) - 1, rel=1e-4)


def test_a_runaway_counts_only_if_it_comes_in_time():
    """x' = x^2 + 1 from zero is tan(t)."""
    statuses = [rdc.verify(batch(lambda v: {"x": v.x**2 + v.d}, {"x": 0.0}, end)).status for end in (1.5, 1.6)]
    assert statuses == ["verified", "violated"]


@pytest.mark.slow
def test_the_worst_parameter_may_lie_inside_its_interval():
    """A -> B -> C in a batch: B at time 1 is k exp(-k) times the feed, which peaks at k = 1."""
    problem = batch(
        lambda v: {"a": -v.k * v.a, "b": v.k * (v.a - v.b) + 0.01 * v.d * v.a},
        {"a": 1.0, "b": 0.0},
        1,
        uncertain={"k": rdc.Interval(0.2, 4)},
        cost=lambda s: s.b.end,
    )
    assert rdc.verify(problem).cost == pytest.approx(
        max((k + 0.01) * math.exp(-k) for k in np.linspace(0.9, 1.1, 99)), rel=1e-4
    )


@pytest.mark.slow
def test_a_threshold_that_only_timed_pushes_pass_is_found():
    def model(v):
        return {"y": v.w, "w": 25 * (v.d - v.y) - 0.1 * v.w * (1 + v.t), "t": 1, "spill": np.maximum(v.y - 9.0, 0)}

    problem = batch(model, dict.fromkeys(("y", "w", "t", "spill"), 0.0), 6, limits={"spill": (None, 1e-3)})
    assert rdc.verify(problem).status == "violated"


@pytest.mark.parametrize("gate", [lambda t: 1 / (1 + np.exp(8 * (6 - t))), lambda t: (1 + np.tanh(4 * (t - 6))) / 2])
def test_a_feed_that_opens_late_is_neither_a_runaway_nor_a_wrong_trace(gate):
    truth = integrate.quad(lambda t: gate(t) * math.exp(t - 8), 0, 8)[0]
    problem = batch(lambda v: {"x": v.d * gate(v.t) - v.x, "t": 1}, {"x": 0, "t": 0}, 8, limits={"x": (None, 1)})
    result = rdc.verify(problem)
    assert result.verified and result.signals["x"].worst_found[1] == pytest.approx(truth, rel=1e-4)


def test_a_constraint_that_only_the_best_run_would_meet_is_refused():
    reach = {"hot": rdc.Constraint(lambda s: s.x.max, low=0.5)}
    with pytest.raises(rdc.ModelError, match=r"x\.max.*best run"):
        rdc.verify(batch(lambda v: {"x": v.d - v.x}, {"x": 0}, 3, constraints=reach))


@pytest.mark.slow
def test_a_mean_loss_that_is_highest_in_resonance():
    def rates(x, u, d):
        return [u, 0.1 * d - 9 * x - 0.06 * u]

    def driven(t, z):
        return [*rates(*z[:2], np.sign(np.cos(3 * t))), z[1] ** 2 / 160]

    least = integrate.solve_ivp(driven, (0, 160), np.zeros(3), max_step=0.03).y[2, -1]
    loss = {"loss": rdc.Constraint(lambda s: s.loss.mean, high=0.98 * least)}
    problem = batch(
        lambda v: dict(zip("xu", rates(v.x, v.u, v.d), strict=True)),
        {"x": 0, "u": 0},
        160,
        plant={"outputs": {"loss": lambda v: v.u**2 + v.d}},
        constraints=loss,
    )
    assert rdc.verify(problem).status == "violated"


@pytest.mark.slow
def test_two_modes_coincide_inside_the_interval():
    def rates(v):
        floor = {"a": v.u, "u": 0.05 * v.d - 1.6**2 * v.a - 0.04 * v.u, "c": (v.d - v.c) / 5}
        return floor | {"b": v.w, "w": 0.11 * v.a - v.p**2 * v.b - 0.04 * v.w}

    # In resonance b reaches 4 / π · 0.05 · 0.11 / 0.064² · (1 - 5 exp(-4)) = 1.55; held loads give y = 1 at most.
    plant = rdc.Plant(rates, dict.fromkeys("aubwc", 0), outputs={"y": lambda v: v.b + 0.6 / v.p * v.c})
    fields = {"limits": {"y": (None, 1.5)}, "duration": 200, "uncertain": {"p": rdc.Interval(0.6, 2)}}
    assert rdc.verify(lag(plant=plant, decisions={}, cost=lambda s: 0, **fields)).status == "violated"


def test_a_batch_without_disturbances_may_have_random_parameters():
    problem = filling(disturbances={}, uncertain={"q": stats.uniform(1, 2)}, chance=rdc.Chance(0.9, draws=600))
    assert [rdc.verify(problem, {"area": x * 4 * 2.8 / 3}).status for x in (0.95, 1.05)] == ["violated", "verified"]


def test_a_duration_cuts_a_profile_and_continues_a_sinusoid():
    cut = rdc.verify(filling(disturbances={"q": rdc.Steps([1, 3], every=3)}), {"area": 1})
    wave = filling(disturbances={"q": rdc.Sinusoid(1, 1, period=0.32)}, cost=lambda s: s.h.end)
    assert cut.signals["h"].worst_found[1] == pytest.approx(7)
    assert rdc.verify(wave, {"area": 1}).cost == pytest.approx(5 + 0.32 / math.pi, rel=1e-3)


def test_an_initial_state_needs_a_length_of_run():
    with pytest.raises(rdc.InputError, match="Give the problem a duration"):
        filling(duration=None)


def random_linear_truth(seed):
    """Return a start-up of a random linear plant, with its highest output: the free run plus the integral of |h|."""
    rng = np.random.default_rng(seed)
    n, end = rng.integers(2, 7), rng.uniform(2, 30)
    a = rng.normal(size=(n, n)) * 10 ** rng.uniform(-1, 0.7, n)
    a = a - a.T * rng.uniform(0.5, 1)
    a -= (np.linalg.eigvals(a).real.max() + rng.uniform(-1, 4) / end) * np.eye(n)
    b, x0 = rng.normal(size=(n, 2)), rng.normal(size=n) * 10 ** rng.uniform(-1, 1.5)
    step, row, rows = linalg.expm(a * end / 20_000), np.eye(n)[0], []
    for _ in range(20_001):
        rows.append(row)
        row = row @ step
    forced = integrate.cumulative_trapezoid(np.abs(rows @ b).sum(axis=1), dx=end / 20_000, initial=0)
    disturbances = {"d": rdc.Bounded(-1, 1), "e": rdc.Bounded(-1, 1)}
    fields = {"disturbances": disturbances, "limits": {"x[0]": (None, 1e9)}}
    return batch(lambda v: {"x": a @ v.x + b @ [v.d, v.e]}, {"x": x0}, end, **fields), (rows @ x0 + forced).max()


def random_scalar_truth(seed):
    """Return a nonlinear plant with a clock, and its highest state. With one state, the greatest rate is the worst."""
    rng = np.random.default_rng(seed)
    c, end = rng.normal(size=6), rng.uniform(1, 8)

    def rate(x, t, d):
        return (
            np.sin(3 * c[0] * d + c[1] * t + x)
            + c[2] * d * np.cos(2 * c[3] * t)
            - 0.3 * x
            + c[4] * np.tanh(3 * x)
            + c[5]
        )

    levels = np.linspace(-1, 1, 401)
    run = integrate.solve_ivp(lambda t, x: [rate(x, t, levels).max()], (0, end), [0.0], rtol=1e-7, max_step=end / 300)
    problem = batch(lambda v: {"x": rate(v.x, v.t, v.d), "t": 1}, {"x": 0.0, "t": 0.0}, end, limits={"x": (None, 1e9)})
    return problem, run.y.max()


@pytest.mark.parametrize("family", [random_linear_truth, random_scalar_truth])
@pytest.mark.parametrize("seed", [0, 110, *(pytest.param(x, marks=pytest.mark.study) for x in range(200, 230))])
def test_the_search_reaches_the_truth_of_random_runs(family, seed):
    problem, truth = family(seed)
    low, high = next(iter(rdc.verify(problem).signals.values())).worst_found
    assert -0.01 <= (high - truth) / (truth - low) <= 1e-3


@pytest.mark.skipif(not has_compiler(), reason="only a compiled loop limits its steps")
def test_a_brief_dose_on_a_timer_is_not_stepped_over():
    def rates(v):
        return {"t": 1.0, "x": v.d * np.exp(-(((v.t - 17.3) / 0.015) ** 2)) / (0.015 * np.sqrt(np.pi))}

    start, flow = {"t": 0.0, "x": 0.0}, {"d": rdc.Steps([1, 1], every=12)}
    problem = rdc.Problem(
        rdc.Plant(rates, start), disturbances=flow, initial=start, limits={"x": (None, 0.97)}, cost=lambda s: 1.0
    )
    assert rdc.simulate(problem)["x"][-1] == pytest.approx(1, rel=1e-4)
    assert rdc.verify(problem).status == "violated"


def test_a_cost_that_is_not_defined_before_the_batch_has_run():
    start = {"a": 1.0, "b": 0.0}
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"a": -v.k * v.a**2, "b": v.k * v.a**2}, start),
        disturbances={"k": rdc.Bounded(0.5, 1.5)},
        initial=start,
        duration=2,
        cost=lambda s: -math.log(s.b.end - 0.4),
    )
    assert rdc.verify(problem).cost == pytest.approx(-math.log(0.5 - 0.4), rel=1e-3)
