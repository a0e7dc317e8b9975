"""Given profiles and the back-off methods, on plants whose answers are known in closed form."""

import math

import numpy as np
import pytest
from problems import compiled, lag, level, oscillator
from scipy import integrate, stats

import robustdc as rdc
from robustdc.envelopes.base import Request
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.methods.base import plan

STEP = {"d": rdc.Steps([0, 1], every=[1, 60])}
#: The textbook overshoot of a second-order plant with damping 0.2.
PEAK = 1 + math.exp(-0.2 * math.pi / math.sqrt(1 - 0.2**2))
#: The envelope is widened by 5e-4 during a search.
CLOSE = 1e-3


def tuned(**changes):
    """A level loop with a priced gain. With reset = 4 / gain a unit inflow step lifts the level by 2 / (e gain)."""
    law = rdc.PI("h", "outflow", setpoint="sp", gain=lambda v: -v.gain, reset=lambda v: 4 / v.gain)
    fields = {
        "controllers": [law],
        "disturbances": {"inflow": rdc.Steps([1, 2, 1], every=[1, 80, 80])},
        "decisions": {"sp": rdc.Real(0.1, 10, start=3), "gain": rdc.Real(0.5, 10, start=4)},
        "cost": lambda s: s.h.max + s.gain,
    }
    return rdc.Problem(level().plant, limits={"h": (0.2, None)}, **fields | changes)


@pytest.mark.parametrize(
    "method",
    [
        *(rdc.PSE(order=order) for order in (1, 2, 3, 4, "auto")),
        rdc.PSE(cross_terms=True),
        rdc.PSE(peaks="frozen"),
        rdc.PSE(sensitivities="analytical", order=1),
        rdc.PSE(sensitivities="analytical"),
        rdc.PSE(shrink=False),
        rdc.PSE(start="given", scales={"sp": 2.0}),
        rdc.PSETrust(),
        rdc.PSETrust(growth=1, box=0.05),
        rdc.PSETrust(radius="joint", accuracy=1e-4),
        rdc.DynOpt(),
    ],
)
def test_every_form_finds_an_interior_optimum(method):
    # The cost is 0.2 + 4 / (e gain) + gain, least at gain = 2 / sqrt(e).
    result = rdc.design(tuned(), method)
    assert result.verified
    assert result.cost == pytest.approx(0.2 + 4 / math.sqrt(math.e), rel=CLOSE)
    assert result.decisions["gain"] == pytest.approx(2 / math.sqrt(math.e), rel=0.04)


def test_the_peak_between_samples_and_the_cost_of_backing_off():
    result = rdc.design(oscillator(0.2, disturbances=STEP))
    assert result.method == "pse" and result.verified
    assert result.cost == pytest.approx(PEAK, rel=CLOSE)
    assert result.signals["y"].worst_found[1] * result.cost == pytest.approx(PEAK, rel=1e-6)
    assert result.steady_cost == pytest.approx(1, rel=CLOSE)
    assert {"predicted_cost", "slack", "box", "order"} <= result.history[1].details.keys()
    assert rdc.Result.from_dict(result.to_dict()).to_json() == result.to_json()


def test_a_design_just_too_small_is_violated_and_replays():
    problem = oscillator(0.2, disturbances=STEP)
    result = rdc.verify(problem, {"size": PEAK * (1 - 2e-5)})
    assert result.status == "violated"
    assert rdc.simulate(problem, result, result.violations[0].witness)["y"].max() > 1
    assert rdc.verify(problem, {"size": PEAK * (1 + 2e-5)}).verified


@pytest.mark.parametrize("period", [None, 0.25])
def test_analytical_sensitivities_match_differences(period):
    plant = rdc.Plant(lambda v: {"h": v.inflow - v.valve * np.sqrt(v.h)}, states={"h": 1.0}, inputs={"valve": 1.0})
    law = rdc.PI("h", "valve", setpoint="sp", gain=lambda v: -v.gain, reset=2.0, period=period)
    problem = tuned().replace(plant=plant, controllers=[law], limits={"valve": (0, 9)})
    compiled, at = CompiledProblem(problem), {"sp": 2.0, "gain": 1.0}
    scenario, moved, found = compiled.uncertainty.nominal(), {"sp": 2.04, "gain": 1.0}, []
    for method in (rdc.PSE(peaks="frozen"), rdc.PSE(sensitivities="analytical")):
        envelope = plan(method, problem, 0).envelope
        (centre,) = envelope.evaluate(compiled, [Request(at, scenario)])
        ranges = centre.ranges, envelope.perturb(compiled, [Request(moved, scenario, centre)])[0].ranges
        found.append(np.diff([np.r_[x.nominal, x.deviation.ravel(), x.statistics["mean"]] for x in ranges], axis=0))
    # Both read the peaks at the same instants. Over a move of 2 %, first order alone would be off by 1e-4.
    assert found[1] == pytest.approx(found[0], abs=1e-5)


def test_a_sinusoid_has_the_gain_of_the_frequency_response():
    wave = {"d": rdc.Sinusoid(0, 1, frequency=1, duration=80)}
    assert rdc.design(oscillator(0.2, disturbances=wave)).cost == pytest.approx(1 / (2 * 0.2), rel=CLOSE)


def test_ramps_tables_means_and_end_values_against_scipy():
    times, values = [0, 2, 5, 8], [1, 1, 3, 3]

    def motion(t, x):
        return [np.interp(t, times, values) - x[0] ** 2, x[0] / 8]

    end, mean = integrate.solve_ivp(motion, (0, 8), [1, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    for profile in (rdc.Profile(times, values), rdc.Steps([1, 3], every=[2, 6], ramp=3)):
        problem = rdc.Problem(
            rdc.Plant(lambda v: {"x": v.d - v.x**2}, states={"x": 1.0}),
            disturbances={"d": profile},
            cost=lambda s: {"mean": s.x.mean, "end": s.x.end},
        )
        for result, tolerance in ((rdc.verify(problem), 1e-7), (rdc.analyze(problem), 1e-5)):
            assert result.cost_parts == pytest.approx({"mean": mean, "end": end}, rel=tolerance)
        assert rdc.simulate(problem)["x"][-1] == pytest.approx(end, rel=1e-7)


@pytest.mark.parametrize("method", ["pse", "pse-trust", "dynopt"])
def test_an_end_point_equality_with_a_level_as_the_decision(method):
    problem = lag(
        disturbances={"d": rdc.Steps([0, "push"], every=[1, 2])},
        decisions={"size": rdc.Real(1, 1), "push": rdc.Real(0, 5)},
        limits={},
        constraints={"arrival": rdc.Constraint(lambda s: s.x.end, 1, 1)},
        cost=lambda s: s.push,
    )
    result = rdc.design(problem, method)
    assert result.verified and result.cost == pytest.approx(1 / (1 - math.exp(-1)), rel=2e-4)


def test_the_plant_rests_at_a_mean_that_is_a_decision():
    problem = lag(
        disturbances={"d": rdc.Sinusoid("mean", 0.0, period=3)},
        decisions={"size": rdc.Real(2, 2), "mean": rdc.Real(0, 1)},
        cost=lambda s: -s.x.nominal,
    )
    assert rdc.design(problem).decisions["mean"] == pytest.approx(0.5, rel=CLOSE)
    with pytest.raises(rdc.InputError, match="fixed bounding box"):
        rdc.design(problem, "mu")


def test_sampled_and_untraced_loops():
    # Under a held proportional law, the integrator's samples rise to 1 / gain without overshoot.
    law = rdc.PI("h", "outflow", setpoint=1.0, gain=lambda v: -v.gain, reset=None, period=0.1)
    problem = tuned().replace(controllers=[law], limits={"h": (None, 1.5)}, cost=lambda s: s.gain)
    problem = problem.replace(disturbances={"inflow": rdc.Steps([1, 2], every=[1, 9])})
    assert rdc.design(problem, "pse-trust").cost == pytest.approx(2, rel=CLOSE)
    plain = rdc.Plant(lambda v: {"x": (compiled(v.d) / v.size - v.x) / 2}, states={"x": 0.0})
    assert rdc.design(lag(plant=plain, disturbances=STEP)).cost == pytest.approx(4, rel=CLOSE)


def test_weighted_realisations_all_hold_and_their_costs_combine():
    plant = rdc.Plant(lambda v: {"x": v.a * v.b * v.d / v.size - v.x}, states={"x": 0.0})
    apart = {"a": rdc.Weighted([1, 2], [0.75, 0.25]), "b": rdc.Weighted([3, 1])}
    together = rdc.Weighted.jointly({"a": [1, 2], "b": [3, 1]}, [0.75, 0.25])
    for uncertain, worst, expected in ((apart, 6, 1.25 * 2), (together, 3, 2.75)):
        for combine, cost in (("worst", worst), ("expected", expected)):
            fields = {"uncertain": uncertain, "combine": combine, "cost": lambda s: s.size * s.x.max}
            result = rdc.verify(lag(plant=plant, disturbances=STEP, **fields), {"size": 13})
            assert result.cost == pytest.approx(cost, rel=1e-6)
            assert result.verified == (worst / 13 <= 0.25)


def test_the_worst_value_inside_an_interval_under_a_given_profile():
    plant = rdc.Plant(lambda v: {"x": v.d / (1 + 50 * (v.k - 0.337) ** 2) / v.size - v.x}, states={"x": 0.0})
    result = rdc.design(lag(plant=plant, disturbances=STEP, uncertain={"k": rdc.Interval(0, 1)}))
    assert result.verified and result.cost == pytest.approx(4, rel=CLOSE)


def test_methods_across_kinds_say_so():
    worst_case = 1 / math.tanh(0.2 * math.pi / (2 * math.sqrt(1 - 0.2**2)))
    free = rdc.design(oscillator(0.2), "pse")
    assert free.verified and free.cost == pytest.approx(worst_case, rel=3e-3) and "critical profiles" in str(free)
    boxed = rdc.design(oscillator(0.2, disturbances={"d": rdc.Steps([0, 1, -1], every=40)}), "mu")
    assert boxed.verified and boxed.cost == pytest.approx(worst_case, rel=0.01) and "bounding box" in str(boxed)


def test_the_sequential_design_never_moves_sizes_and_tunings_together():
    problem = tuned(cost=lambda s: s.h.max)
    result = rdc.design(problem, "sequential")
    assert result.verified and "Tuned after the sizing: gain." in result.notes
    moves = np.diff([list(step.decisions.values()) for step in result.history], axis=0)
    assert (np.abs(moves) > 1e-12).sum(axis=1).max() == 1
    assert result.cost == pytest.approx(0.2 + 4 / (10 * math.e), rel=CLOSE)
    doubled = rdc.design(problem, rdc.Sequential(overdesign={"sp": 2}))
    assert doubled.verified and doubled.decisions["sp"] == pytest.approx(0.4, rel=CLOSE)
    assert rdc.design(problem, rdc.Sequential(overdesign={"sp": 1.1})).status == "infeasible"


@pytest.mark.parametrize("method", ["pse", "pse-trust"])
def test_a_run_that_stalls_while_infeasible_says_so(method):
    result = rdc.design(lag(disturbances=STEP, limits={"x": (None, 0.01)}), method)
    assert result.status == "infeasible" and "The search stalled while infeasible." in result.notes


NORMAL = {"d": rdc.Steps.random(stats.norm(), every=1, count=2)}
REFUSALS = {
    "sum to 0.9": lambda: rdc.Weighted([1, 2], [0.5, 0.4]),
    "2 values and 1 weights": lambda: rdc.Weighted([1, 2], [1]),
    r"out of order: 1 \(index 2\) comes after 2": lambda: rdc.Profile([0, 2, 1], [0, 1, 0]),
    "must start at zero": lambda: rdc.Profile([1, 2], [0, 1]),
    "one for each of the 2 levels": lambda: rdc.Steps([0, 1], every=[1, 2, 3]),
    "period or a frequency": lambda: rdc.Sinusoid(0, 1),
    "where the plant rests": lambda: rdc.Steps([stats.norm(), 1], every=1),
    'reads "sise".*Did you mean "size"': lambda: lag(disturbances={"d": rdc.Steps([0, "sise"], every=1)}),
    "Bounded, and the problem also has a given": lambda: lag(disturbances={"e": rdc.Bounded(0, 1), **STEP}),
    "Bounded, and the problem also has something random": lambda: lag(uncertain={"k": stats.norm()}),
    "Interval, which has no probabilities": lambda: lag(disturbances=NORMAL, uncertain={"k": rdc.Interval(0, 1)}),
    "valid parameters": lambda: lag(disturbances=STEP, uncertain={"k": stats.norm(0, -1)}),
    "cap of 500 samples cannot support a coverage of 0.999": lambda: rdc.Chance(0.999, draws=500),
    "between 0 and 1": lambda: rdc.Chance(99),
    "nothing is random": lambda: lag(chance=rdc.Chance(0.9)),
    "Use one of: pse-stochastic": lambda: rdc.design(lag(disturbances=NORMAL), "mu"),
    "pse-stochastic does not suit": lambda: rdc.design(lag(), "pse-stochastic"),
    "the limit is 4": lambda: rdc.PSE(order=5),
    "Analytical sensitivities need given profiles": lambda: rdc.design(lag(), rdc.PSE(sensitivities="analytical")),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_the_message_names_the_cause(message):
    with pytest.raises(rdc.InputError, match=message):
        REFUSALS[message]()
