"""Worst cases that take up very little of a range: near its small end, or in a band of each of several."""

import numpy as np
import pytest

import robustdc as rdc
from robustdc.evaluation.scenarios import Scenario, Uncertainty


@pytest.mark.parametrize("activity", [(0.5, 2000), (0, 2000), (1e-3, 1e5)])
def test_an_intermediate_peaks_at_an_activity_that_is_known_only_to_decades(activity):
    """B rests at feed a / (1 + a)², which is highest at a = 1."""
    plant = rdc.Plant(lambda v: {"A": v.feed - (1 + v.a) * v.A, "B": v.a * v.A - (1 + v.a) * v.B}, {"A": 0.5, "B": 0.2})
    feed, uncertain = {"feed": rdc.Bounded(0, 2)}, {"a": rdc.Interval(*activity)}
    problem = rdc.Problem(plant, disturbances=feed, uncertain=uncertain, limits={"B": (None, 0.495)}, cost=lambda s: 1)
    assert rdc.verify(problem).signals["B"].worst_found[1] == pytest.approx(0.5, rel=2e-3)


@pytest.mark.parametrize("ends", [(0.5, 2000), (-2000, -0.5)])
def test_a_wide_interval_keeps_its_ends_and_its_nominal_value(ends):
    uncertainty = Uncertainty({"a": (interval := rdc.Interval(*ends))})
    values = [uncertainty.values(x)["a"] for x in (Scenario(0, (0.0,)), Scenario(0, (1.0,)), uncertainty.nominal())]
    assert values == pytest.approx([*ends, interval.nominal], rel=1e-12)


def test_a_culture_grows_fastest_at_a_thousandth_of_its_substrates_range():
    def growth(substrate):
        return substrate / (1 + substrate + substrate**2 / 4) + 0.5 * substrate / (500 + substrate)

    most = np.exp(2 * growth(np.linspace(0, 2000, 200_001)).max())
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"X": 0.2 * growth(v.S) * v.X}, {"X": 1.0}),
        disturbances={"S": rdc.Bounded(0, 2000)},
        initial={"X": 1.0},
        duration=10,
        constraints={"crop": rdc.Constraint(lambda s: s.X.end, high=0.99 * most)},
        cost=lambda s: 1.0,
    )
    assert rdc.verify(problem).limits[0].value == pytest.approx(most, rel=1e-3)


@pytest.mark.slow
def test_a_deposit_forms_only_while_three_disturbances_are_each_in_a_band():
    def deposit(v):
        return {"m": 0.1 * v.dose + (1.0 if 6.1 < v.pH < 6.5 and 62 < v.T < 66 and 0.15 < v.dose < 0.25 else 0.0)}

    problem = rdc.Problem(
        rdc.Plant(deposit, {"m": 0.0}),
        disturbances={"pH": rdc.Bounded(5, 9), "T": rdc.Bounded(30, 70), "dose": rdc.Bounded(0, 1)},
        initial={"m": 0.0},
        duration=10,
        limits={"m": (None, 10)},
        cost=lambda s: 1.0,
    )
    assert rdc.verify(problem).signals["m"].worst_found[1] == pytest.approx(10.25, rel=5e-3)


def test_an_output_jumps_in_a_band_of_the_load():
    def seal(v):
        return v.P * (1.8 if 0.385 < v.load < 0.425 else 1.0)

    plant = rdc.Plant(lambda v: {"P": (v.load - v.P) / 10}, {"P": 0.5}, outputs={"seal": seal})
    load = {"load": rdc.Bounded(0, 1)}
    problem = rdc.Problem(plant, disturbances=load, limits={"seal": (None, 1.77)}, cost=lambda s: 0.0)
    assert rdc.verify(problem).limits[0].found == pytest.approx(1.8, rel=1e-3)


@pytest.mark.parametrize(
    ("kill", "storage", "status"), [(5500, 240, "stopped"), (5500, 5, "verified"), (900, 240, "violated")]
)
def test_a_culture_that_grows_again_after_twelve_decades_of_kill_gets_no_verdict(kill, storage, status):
    """The count ends near 10,000 exp(0.11 storage - 0.005 kill): 3,500, next to nothing, and 3e13."""
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"N": (0.11 - kill * 10 ** ((v.T - 135) / 10)) * v.N + 1e-12}, {"N": 1e4}),
        disturbances={"T": rdc.Steps([20, 135, 20], every=[0.5, 0.005, storage])},
        initial={"N": 1e4},
        constraints={"count": rdc.Constraint(lambda s: s.N.end, high=3400)},
        cost=lambda s: 0.0,
    )
    assert rdc.verify(problem).status == status
