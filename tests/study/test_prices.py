"""Prices against closed forms, and against solving again with the limit moved."""

import math
import re

import numpy as np
import pytest
from problems import LEVEL_SWING, lag, level, oscillator
from scipy import stats

import robustdc as rdc

slow, study = pytest.mark.slow, pytest.mark.study


def one_sided(high=0.25, **changes):
    """The least size is 1 / high."""
    return lag(**{"limits": {"x": (None, high)}} | changes)


def tank(high=2.5, gain=-3.0):
    """The tightest gain is the cheapest, so it ends on its range."""
    return rdc.Problem(
        rdc.Plant(lambda v: {"h": (v.feed - v.out) / v.area}, states={"h": 2}, inputs={"out": 10}),
        controllers=[rdc.PI("h", "out", setpoint=2, gain="K", reset=2)],
        disturbances={"feed": rdc.Bounded(9, 11)},
        decisions={"area": rdc.Real(1, 40), "K": rdc.Real(gain, -0.5)},
        limits={"h": (None, high)},
        cost=lambda s: s.area,
    )


def reactor(high=0.3, **changes):
    """A second-order reaction. Volume and heat both raise the conversion, so the optimum is no vertex."""
    fields = {
        "plant": rdc.Plant(lambda v: {"c": (v.feed - v.c) / v.volume - v.k * np.exp(v.heat) * v.c**2}, {"c": 0.3}),
        "disturbances": {"feed": rdc.Steps([1, 1.3, 0.8], every=2)},
        "uncertain": {"k": rdc.Interval(0.9, 1.1)},
        "decisions": {"volume": rdc.Real(0.5, 20, start=8), "heat": rdc.Real(0, 3, start=1)},
        "limits": {"c": (None, high)},
        "cost": lambda s: s.volume + 2 * s.heat**2,
    }
    return rdc.Problem(**fields | changes)


def batch(low=0.8):
    """A yield at the end of a batch, under a disturbed rate."""
    return rdc.Problem(
        rdc.Plant(lambda v: {"y": v.catalyst * v.activity * (1 - v.y)}, {"y": 0.0}),
        disturbances={"activity": rdc.Bounded(0.8, 1.2)},
        decisions={"catalyst": rdc.Real(0.1, 5, start=3)},
        initial={"y": 0.0},
        duration=2,
        constraints={"yield": rdc.Constraint(lambda s: s.y.end, low=low)},
        cost=lambda s: s.catalyst**2,
    )


def resonant(high=1.0):
    return oscillator(0.4, limits={"y": (None, high)})


def shaken(high=1.0):
    return oscillator(0.4, limits={"y": (None, high)}, disturbances={"d": rdc.Sinusoid(0, 1, period=7)})


def drawn(low=0.5, draws=300):
    fields = {"disturbances": {"inflow": rdc.Steps([1, stats.norm(1, 0.3)], every=4)}, "limits": {"h": (low, None)}}
    return level().replace(**fields, cost=lambda s: s.sp**2, chance=rdc.Chance(0.9, draws=draws))


def staged(high=0.25):
    """Each stage halves the disturbance, for a charge."""
    return one_sided(
        high,
        plant=rdc.Plant(lambda v: {"x": (v.d / v.size / 2**v.stages - v.x) / 2}, states={"x": 0.0}),
        decisions={"size": rdc.Real(0.1, 20, start=9), "stages": rdc.Integer(0, 2)},
        cost=lambda s: s.size + 0.4 * s.stages,
    )


def slope(build, at, step, method):
    less, more = (rdc.design(build(at + sign * step), method) for sign in (-1, 1))
    assert less.verified and more.verified
    return (more.cost - less.cost) / (2 * step)


@pytest.mark.parametrize(
    ("build", "bound", "method"),
    [
        pytest.param(reactor, 0.3, "pse", marks=slow),
        pytest.param(reactor, 0.3, "pse-trust", marks=study),
        pytest.param(reactor, 0.3, "dynopt", marks=study),
        (tank, 2.5, "mu-sim"),
        pytest.param(tank, 2.5, "sequential", marks=slow),
        pytest.param(tank, 2.5, "mu", marks=slow),
        pytest.param(resonant, 1.0, "gamma", marks=study),
        pytest.param(resonant, 1.0, "peak", marks=study),
        pytest.param(resonant, 1.0, "sequential", marks=slow),
        (one_sided, 0.25, "enclosure"),
        pytest.param(shaken, 1.0, "frequency", marks=slow),
        pytest.param(staged, 0.25, "mu-sim", marks=slow),
        pytest.param(batch, 0.8, "dynopt", marks=slow),
    ],
)
def test_a_price_is_the_slope_of_the_cost_when_solved_again(build, bound, method):
    (limit,) = rdc.design(build(bound), method).limits
    assert limit.price == pytest.approx(slope(build, bound, 0.01 * bound, method), rel=0.05)


@study
def test_a_price_under_random_disturbances():
    """Each design is repaired on fresh draws, so the slope needs many, and a wide step. The cost is quadratic."""
    (limit,) = (result := rdc.design(drawn(0.5, 3000))).limits
    assert limit.price == pytest.approx(2 * result.decisions["sp"], rel=0.02)
    assert limit.price == pytest.approx(slope(lambda low: drawn(low, 3000), 0.5, 0.4, "auto"), rel=0.05)


def test_prices_in_closed_form_lead_the_printout():
    result = rdc.design(one_sided(limits={"x": (-1, 0.25)}, units={"x": "K", "d": "kW", "cost": "€"}))
    assert [limit.price for limit in result.limits] == [0, pytest.approx(-16, rel=0.01)]
    assert result.disturbance_prices == {"d": pytest.approx(2, rel=0.01)}
    assert not result.at_bounds and not result.unpriced
    assert re.fullmatch(r"  0.01 K more on x <= 0.25 saves 0.16\d? €.", str(result).splitlines()[2])


def test_a_limit_from_below_has_a_positive_price():
    result = rdc.design(level())
    assert result.limits[0].price == pytest.approx(1, rel=0.01)
    assert result.disturbance_prices["inflow"] == pytest.approx(2 * LEVEL_SWING, rel=0.02)


def test_a_decision_on_its_range_is_named_and_priced():
    result = rdc.design(tank())
    assert result.at_bounds == {"K": "low"} and "at the low end of its range" in str(result)
    assert result.bound_prices["K"] == pytest.approx(slope(lambda x: tank(gain=x), -3, 0.05, "auto"), rel=0.05)


def test_a_range_that_sets_the_cost_leaves_the_limit_free():
    result = rdc.design(one_sided(decisions={"size": rdc.Real(6, 900)}, cost=lambda s: s.size**2))
    assert result.at_bounds == {"size": "low"} and result.limits[0].price == 0
    assert result.bound_prices["size"] == pytest.approx(12, rel=0.02)


@pytest.mark.parametrize("method", ["mu-sim", "pse"])
def test_a_constraint_that_does_not_swing_binds_at_zero(method):
    """The wall must be a tenth of the size, and each unit of it costs 3."""
    problem = one_sided(
        decisions={"size": rdc.Real(1, 20, start=9), "wall": rdc.Real(0, 5, start=2)},
        constraints={"strength": rdc.Constraint(lambda s: s.wall - s.size / 10, low=0)},
        cost=lambda s: s.size + 3 * s.wall,
    )
    limits = rdc.design(problem, method).limits
    assert all(limit.binding for limit in limits)
    assert [limit.price for limit in limits] == pytest.approx([-16 * 1.3, 3], rel=0.02)


def test_limits_that_bind_together_have_no_price_and_the_result_says_why():
    result = rdc.design(lag())
    assert [limit.price for limit in result.limits] == [None, None]
    assert "no one price for x <= 0.25" in str(result) and "saves nothing, and tightening it costs 0.16" in str(result)


def test_a_design_that_is_broken_has_no_prices():
    result = rdc.design(resonant(), "gamma", repair=False)
    assert result.status == "violated" and result.limits[0].price is None and not result.savings
    assert "no prices, because the design is not verified" in str(result)


def test_an_integer_on_its_range_is_named_and_has_no_price():
    result = rdc.design(staged())
    assert result.at_bounds == {"stages": "high"} and result.bound_prices == {"stages": None}
    assert "A discrete decision has no price" in str(result)


def test_a_price_says_if_it_is_of_another_cost_than_the_one_reported():
    """Gamma sees less of the swing than the verification finds, and here only the cost reads it."""
    problem = oscillator(0.4, limits={}, cost=lambda s: s.size + 10 * s.y.max)
    result = rdc.design(problem, "gamma")
    assert f"envelope alone, which is {result.published.cost:.6g}" in str(result)


@slow
def test_prices_from_a_model_fitted_to_a_nonlinear_plant_are_called_rough():
    assert "prices are rough" in str(rdc.design(reactor(uncertain={"k": rdc.Interval(1, 1)}), "mu"))
    assert "prices are rough" not in str(rdc.design(one_sided(), "mu"))


@study
def test_a_price_in_a_narrow_valley():
    """The gain of this reactor's temperature loop is sharply curved, so one-sided differences miss by 15 %."""
    problem = rdc.designs.load("cstr-uncertain")

    def build(high):
        return problem.replace(limits={**problem.limits, "CA": (None, high)})

    price = next(limit.price for limit in rdc.design(problem, "dynopt").limits if limit.name == "CA")
    assert price == pytest.approx(slope(build, 0.05, 0.0005, "dynopt"), rel=0.05)


def test_a_fixed_design_has_no_prices():
    assert rdc.verify(one_sided(), {"size": 4.001}).limits[0].price is None


def test_the_steady_state_has_prices_too():
    assert rdc.steady_state_design(one_sided()).limits[0].price == pytest.approx(-16, rel=0.01)


@pytest.mark.parametrize(
    ("build", "asked", "least"),
    [(one_sided, 0.01, 1 / 20), pytest.param(batch, 0.9999, 1 - math.exp(-8), marks=slow)],
)
def test_an_infeasible_problem_gives_the_least_loosening(build, asked, least):
    result = rdc.design(build(asked))
    (limit,) = result.limits
    assert result.status == "infeasible" and limit.price is None and "least loosening" in str(result)
    assert limit.loosened - asked == pytest.approx(least - asked, rel=0.05)
    assert rdc.design(build(limit.loosened)).verified
