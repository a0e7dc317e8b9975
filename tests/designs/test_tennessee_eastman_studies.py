"""The long Tennessee Eastman studies. Each design must also hold under histories that its verification never saw."""

import functools

import numpy as np
import pytest

import robustdc as rdc
from robustdc.designs import tennessee_eastman as te

pytestmark = pytest.mark.study


@functools.cache
def designed(name):
    return rdc.design(rdc.designs.load(name), "pse-trust" if "steps" in name else "mu-sim")


@pytest.mark.parametrize(
    "name", ["te-reactor-a", "te-reactor-ab", "te-tuning-only", "te-reactor-uncertain", "te-plant-a", "te-plant-ab"]
)
def test_a_bounded_study_is_verified_and_holds_under_fresh_histories(name):
    problem, result, rng = rdc.designs.load(name), designed(name), np.random.default_rng(1)
    assert result.verified
    assert set(result.cost_parts) == {"capital", "operating", "variability"}
    assert rdc.verify(problem, result, seed=1).verified
    for holds in (5, 20, 35, 60):
        times = np.repeat(0.2 * np.cumsum([0, *rng.integers(holds // 2, 2 * holds, 30)]), 2)[1:-1]
        ends = {key: rng.permutation([item.low, item.high]) for key, item in problem.disturbances.items()}
        levels = {key: np.repeat(np.tile(pair, 15), 2) for key, pair in ends.items()}
        run = rdc.simulate(problem, result, times=times, disturbances=levels)
        for signal, (low, high) in problem.limits.items():
            assert low is None or run[signal].min() >= low
            assert high is None or run[signal].max() <= high


@pytest.mark.parametrize(("name", "cost"), [("te-reactor-a", 1.705e6), ("te-reactor-ab", 2.128e6)])
def test_a_reactor_study_costs_what_the_manual_says(name, cost):
    assert designed(name).verified and designed(name).cost == pytest.approx(cost, rel=0.01)


@pytest.mark.parametrize(("name", "published"), [("te-reactor-a-25h", 1.681e6), ("te-reactor-ab-25h", 1.698e6)])
def test_over_the_sources_horizon_a_reactor_study_is_cheaper_than_the_published_one(name, published):
    assert designed(name).verified and designed(name).cost < published


@pytest.mark.parametrize("table", ["5.5", "5.8", "5.9", "5.12 A", "5.12 AB"])
def test_a_published_design_misses_the_demand_and_is_dearer_once_it_meets_it(table):
    design = te.PUBLISHED[table]
    problem = rdc.designs.load(design.case)
    result = rdc.verify(problem, design.decisions)
    broken = [violation for violation in result.violations if violation.name in ("G_flow", "H_flow")]
    lowest = min(rdc.simulate(problem, result, x.witness)[x.name][-1] for x in broken)
    assert lowest < 7038
    # Production lifts both flows alike, and each kg/h of both is worth 30.44 / 62 + 22.94 / 76 $/h.
    assert designed(design.case).cost < result.cost + 8760 * (30.44 / 62 + 22.94 / 76) * (7038 - lowest)


def test_the_published_tuning_is_dearer_once_its_production_and_pressure_hold_the_limits():
    problem, published = rdc.designs.load("te-tuning-only"), te.PUBLISHED["5.10"].decisions
    fixed = {name: rdc.Real(x, x) for name, x in published.items() if name not in ("production_sp", "pressure_sp")}
    held = rdc.design(problem.replace(decisions={**problem.decisions, **fixed}), "mu-sim")
    assert held.verified and designed("te-tuning-only").cost < held.cost


@pytest.mark.parametrize(
    ("wider", "narrower"),
    [("te-plant-a", "te-reactor-a"), ("te-plant-ab", "te-reactor-ab"), ("te-reactor-ab", "te-tuning-only")],
)
def test_more_freedom_costs_no_more(wider, narrower):
    assert designed(wider).cost <= designed(narrower).cost


@pytest.mark.parametrize("name", ["te-steps-reactor", "te-steps-alternating", "te-steps-plant"])
def test_a_step_study_is_verified(name):
    assert designed(name).verified


def test_the_step_study_moves_as_in_rafiei_2020():
    decisions = designed("te-steps-reactor").decisions
    assert decisions["reactor_volume"] > 1300 and decisions["pressure_sp"] > 2800 and decisions["level_sp"] < 65


def test_delayed_analysers_widen_the_swing():
    result = designed("te-reactor-a")
    low, _ = te.sampled_extremes(rdc.designs.load("te-reactor-a"), result, ["G_flow"])["reactor_pressure"]
    assert low < result.signals["reactor_pressure"].worst_found[0]


@pytest.mark.parametrize(("name", "published"), [("te-plant-a-sampled", 1.600e6), ("te-plant-ab-sampled", 1.878e6)])
def test_a_design_for_delayed_analysers_beats_the_published_one_and_holds_when_every_loop_is_sampled(name, published):
    problem, result = rdc.designs.load(name), designed(name)
    assert result.verified and result.cost < published
    replayed = te.sampled_extremes(problem, result)
    assert min(replayed["G_flow"][0], replayed["H_flow"][0]) >= 7038 and replayed["reactor_pressure"][1] <= 2895
