"""The stochastic back-off and its verification, against the normal distribution."""

import math

import numpy as np
import pytest
from problems import lag
from scipy import stats

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.specification import Ranges
from robustdc.evaluation.statistics import Population, share_interval
from robustdc.optimisation import back_off
from robustdc.optimisation.subproblem import BackOff
from robustdc.verification import statistical

#: A lag of time constant 2 covers this share of a step that lasts 2.
RISE = 1 - math.exp(-1)


def gaussian(chance, **changes):
    """One normal step, so the end value is normal with deviation RISE / size. It must stay below one."""
    fields = {
        "disturbances": {"d": rdc.Steps([0, stats.norm()], every=[1, 2])},
        "decisions": {"size": rdc.Real(0.2, 9, start=3)},
        "limits": {"x": (None, 1)},
    }
    return lag(chance=chance, **fields | changes)


@pytest.mark.slow
def test_the_analytic_back_off_for_a_share_of_runs():
    problem = gaussian(rdc.Chance(0.9, draws=1000))
    result = rdc.design(problem)
    assert result.method == "pse-stochastic" and result.verified and "share of runs" in str(result)
    # The quantile of 128 or more Sobol points is off by at most half their spacing, which is 2 % here.
    assert result.published.cost == pytest.approx(RISE * stats.norm.ppf(0.9), rel=0.02)
    true, found = stats.norm.cdf(result.cost / RISE), result.coverage[0]
    assert 0.9 <= true < 0.96 and found.interval[0] >= 0.9
    assert found.estimate == pytest.approx(true, abs=4 * math.sqrt(0.09 / 1000))
    assert rdc.Result.from_dict(result.to_dict()).coverage == result.coverage


@pytest.mark.slow
def test_mean_plus_sigmas_on_a_constraint():
    ends = {"end": rdc.Constraint(lambda s: s.x.end, high=1)}
    result = rdc.design(gaussian(rdc.Chance(sigmas=2, draws=1600), limits={}, constraints=ends))
    assert result.verified and result.published.cost == pytest.approx(2 * RISE, rel=0.03)
    assert 2 * RISE <= result.cost < 2.6 * RISE


@pytest.mark.slow
def test_a_share_of_time():
    # The signal is the draw itself for half of each run, so 5 % of the time is 10 % of the draws.
    plant = rdc.Plant(lambda v: {"x": -v.x}, states={"x": 0.0}, outputs={"y": lambda v: v.d / v.size})
    changes = {"plant": plant, "limits": {"y": (None, 1)}, "disturbances": {"d": rdc.Steps([0, stats.norm()], every=1)}}
    result = rdc.design(gaussian(rdc.Chance(0.95, share="time", draws=200), **changes), repair=False)
    assert result.cost == pytest.approx(stats.norm.ppf(0.9), rel=0.03) and "share of time" in str(result)


@pytest.mark.slow
def test_the_cost_rises_with_coverage_and_with_added_uncertainty():
    def size(coverage, **uncertain):
        plant = rdc.Plant(lambda v: {"x": (v.a + v.b) / v.size - v.x}, states={"x": 0.0}, constants={"b": 0.0})
        problem = gaussian(rdc.Chance(coverage, draws=100), plant=plant, disturbances={}, uncertain=uncertain)
        return rdc.design(problem, rdc.PSEStochastic(samples=256, max_samples=256), repair=False).cost

    found = [size(0.8, a=stats.norm()), size(0.95, a=stats.norm()), size(0.95, a=stats.norm(), b=stats.norm())]
    assert found == pytest.approx(stats.norm.ppf([0.8, 0.95, 0.95]) * [1, 1, math.sqrt(2)], rel=0.06)


@pytest.mark.parametrize(("true", "status"), [(0.8, "violated"), (0.9, "stopped"), (0.97, "verified")])
def test_only_a_whole_interval_gives_a_verdict(true, status):
    problem = gaussian(rdc.Chance(0.9, draws=400))
    result = rdc.verify(problem, {"size": RISE * stats.norm.ppf(true)})
    assert result.status == status
    assert result.coverage[0].interval[0] < true < result.coverage[0].interval[1]
    for violation in result.violations:
        assert rdc.simulate(problem, result, violation.witness)["x"].max() > 1


def test_runs_in_which_the_loop_fails_count_against_the_limits():
    plant = rdc.Plant(lambda v: {"x": -v.k * v.x}, states={"x": 0.0})
    problem = gaussian(rdc.Chance(0.95, draws=300), plant=plant, disturbances={}, uncertain={"k": stats.norm(1, 1)})
    result = rdc.verify(problem)
    assert result.status == "violated" and "unstable" in str(result)
    assert result.coverage[0].interval[0] < stats.norm.cdf(1) < result.coverage[0].interval[1]


def test_a_cap_too_low_for_the_coverage_is_reported():
    result = rdc.analyze(gaussian(rdc.Chance(0.99)), None, rdc.PSEStochastic(max_samples=64))
    assert "cannot support the coverage" in str(result)


@pytest.mark.parametrize("hits", [0, 3, 50, 200])
def test_the_interval_for_whole_runs_is_clopper_and_pearsons(hits):
    expected = stats.binomtest(hits, 200).proportion_ci()
    assert share_interval((np.arange(200) < hits).astype(float)) == pytest.approx(expected, abs=1e-9)


def test_a_limit_that_is_shown_to_hold_asks_for_no_back_off_from_its_rare_runs():
    compiled = CompiledProblem(gaussian(rdc.Chance(0.999)))
    runs = Population.of_runs(np.append(np.linspace(0, 0.5, 9997), [100, 200, 300]))
    demand = compiled.spec.limits[0], compiled.problem.chance.coverage
    _, holds, _, aim = statistical._judge(compiled, compiled.uncertainty.nominal(), *demand, runs)
    assert holds and aim <= compiled.spec.limits[0].bound


def test_a_back_off_shrinks_with_the_spread_that_it_corrects():
    """The deviation goes as 1 / size. A fixed offset of half the margin would double the size, and not add a half."""
    compiled = CompiledProblem(gaussian(rdc.Chance(0.9)))

    def ranges(deviation):
        return Ranges.about(compiled.operating_point({"size": 1.0}, scenario), np.array([[deviation], [deviation]]))

    scenario = next(iter(compiled.uncertainty.initial()))
    widened = back_off._to_aims(compiled, BackOff(), ranges(1.0), np.array([1.5]), {})
    assert [widened.apply(ranges(x)).deviation[1, 0] for x in (1, 1 / 1.5)] == pytest.approx([1.5, 1], rel=1e-3)
    unseen = back_off._to_aims(compiled, BackOff(), ranges(0.0), np.array([1.5]), {})
    assert unseen.apply(ranges(0.0)).deviation[1, 0] == pytest.approx(1.5)


@pytest.mark.study
def test_a_quantile_that_jumps_where_a_valve_runs_out_is_repaired_by_a_larger_valve():
    """The load passes the valve's size in 5 % of the runs at 1.645, and the level then leaps."""
    plant = rdc.Plant(lambda v: {"x": 1e3 * np.maximum(v.d - v.size, 0) + 0.01 * v.d - v.x}, {"x": 0.0})
    result = rdc.design(gaussian(rdc.Chance(0.95, draws=1000), plant=plant))
    assert result.verified and result.repairs
    assert stats.norm.ppf(0.95) < result.decisions["size"] < stats.norm.ppf(0.985)


@pytest.mark.parametrize("shape", [0.1, 1.0, 1.8])
def test_the_interval_of_a_mean_plus_three_deviations_seldom_falls_short_of_a_lognormals(shape):
    law, rng = stats.lognorm(shape), np.random.default_rng(1)
    samples = [Population.of_runs(law.rvs(2000, random_state=rng)) for _ in range(150)]
    assert np.mean([x.moments(3) + x.moments_error(3) < law.mean() + 3 * law.std() for x in samples]) < 0.12
