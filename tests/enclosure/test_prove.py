"""What `prove`, `verify` and `design` call proved, on problems whose answers are known in closed form."""

import dataclasses
import json
import math

import numpy as np
import pytest
from enclosure.loops import shifted
from problems import lag
from scipy import stats

import robustdc as rdc
from robustdc.study import proof as proofs

STEPS = {"d": rdc.Steps([0, 1, -1], every=20.0)}


def constrained(value, low=None, high=None, case=lag, **changes):
    return rdc.prove(case(constraints={"c": rdc.Constraint(value, low, high)}, **changes), {"size": 5})


def test_a_design_with_room_is_proved():
    proof = rdc.prove(lag(), {"size": 5})
    low, high = proof.signals["x"]
    assert proof.holds and proof.share == 1 and not proof.reason
    assert -0.201 < low <= -0.2 and 0.2 <= high < 0.201
    assert str(proof).startswith("problem: proved") and rdc.Proof.from_dict(json.loads(proof.to_json())) == proof


def test_a_design_without_room_is_proved_for_a_share():
    proof = rdc.prove(lag(), {"size": 2})
    assert not proof.holds and 0.49 <= proof.share <= 0.5 and "x <= 0.25" in proof.reason
    assert proof.signals["x"][1] >= 0.5 and proof.share / 2 <= proof.signals_at_share["x"][1] <= 0.25
    assert "% of the disturbances' ranges" in str(proof) and "violat" not in str(proof)


def test_a_loop_that_can_run_away_names_the_operation():
    plant = rdc.Plant(lambda v: {"x": v.d - v.x + v.x**2}, states={"x": 0.0})  # bounded for d up to 1/4
    proof = rdc.prove(lag(plant=plant, limits={}))
    assert proof.signals == {"x": None} and 'square of "x"' in proof.reason and 0.22 < proof.share <= 0.25


def test_every_realisation_counts_even_one_without_weight():
    case = shifted(uncertain={"k": rdc.Weighted([0, 1, 0.5], [0.5, 0, 0.5])}, limits={"x": (None, 1.1)})
    proof = rdc.prove(case, {"size": 5})
    assert not proof.holds and "at k = 1" in proof.reason and 0.49 <= proof.share <= 0.5
    assert proof.signals["x"] == pytest.approx((-0.2, 1.2), abs=1e-3) and rdc.prove(case, {"size": 11}).holds


UNCOVERED = {
    "distribution": lambda: shifted(uncertain={"k": stats.norm(0, 0.01)}, disturbances=STEPS),
    "drawn": lambda: lag(disturbances={"d": rdc.Sinusoid(0, 1, period=stats.uniform(1, 1), duration=5)}),
    "initial states": lambda: lag(disturbances=STEPS, initial={"x": 0.2}),
    "named by parameters": lambda: lag(disturbances={"d": rdc.Steps([0, "size"], every=1.0)}),
}


@pytest.mark.parametrize("words", UNCOVERED)
def test_what_is_not_covered_is_not_proved(words):
    proof = rdc.prove(UNCOVERED[words]())
    assert not proof.holds and proof.share == 0 and not any(proof.signals.values()) and words in proof.reason


def test_discrete_choices_and_values_outside_their_range_are_the_ones_proved():
    plant = rdc.Plant(lambda v: {"x": v.d / (v.size * v.units) - v.x}, states={"x": 0.0})
    case = lag(plant=plant, decisions={"size": rdc.Real(3, 20), "units": rdc.Integer(1, 3, start=3)})
    assert rdc.prove(case, {"size": 3}).holds and not rdc.prove(case, {"size": 3, "units": 1}).holds
    outside = rdc.prove(case, {"size": 1})
    assert not outside.holds and outside.signals["x"][1] >= 1 / 3 and "outside its range" in outside.notes[0]


def test_a_rate_limit_is_covered_by_its_range():
    # The lag of a slow ramp is nearly nothing, but the proof must not count on the disturbance moving fast or slowly.
    result = rdc.verify(lag(disturbances={"d": rdc.Bounded(-1, 1, rate=0.01, nominal=0.5)}), {"size": 5})
    assert result.proved and result.signals["x"].proved == pytest.approx((-0.2, 0.2), rel=0.01)


def test_a_constraint_is_proved_from_the_ranges():
    assert constrained(lambda s: s.x.max - s.x.min, high=0.402).holds
    tight = constrained(lambda s: s.x.max - s.x.min, high=0.3)
    assert not tight.holds and "c <= 0.3" in tight.reason and 0.74 <= tight.share <= 0.75
    assert constrained(lambda s: math.sqrt(s.size) if s.size > 1 else 0.0, 2, 3).holds
    assert not constrained(lambda s: s.size, high=4.9).holds


@pytest.mark.parametrize(
    ("value", "low"),
    [
        (lambda s: s.x.max, 0.15),
        (lambda s: abs(s.x.max - 0.08), 0.05),
        (lambda s: np.abs(s.x.mean), 0.01),
        (lambda s: 1 / (s.x.end + 0.05), -10),
    ],
)
def test_a_constraint_that_holds_only_at_the_ends_of_the_ranges_is_not_proved(value, low):
    # The short pulses take x to 0.079 and back to -0.031, while its range in the box is ± 0.2.
    assert not constrained(value, low, disturbances={"d": rdc.Steps([0, 1, -1], every=1.0)}).holds


def test_a_constraint_on_a_mean_of_a_signal_that_no_limit_watches():
    options = {"case": shifted, "disturbances": STEPS, "limits": {"x": (-1, 2)}}
    assert constrained(lambda s: s.y.integral / 60, high=1.21, **options).holds
    assert not constrained(lambda s: s.y.mean, high=0.9, **options).holds
    with pytest.raises(rdc.ModelError, match="needs one given time run"):
        constrained(lambda s: s.x.mean, high=1)


def test_a_constraint_is_proved_throughout_an_interval():
    def dip(s):
        return (s.k - 0.3141) ** 2

    assert constrained(dip, -1e-9, case=shifted).holds and not constrained(dip, 1e-6, case=shifted).holds
    assert constrained(lambda s: s.y.nominal + s.k.max, -0.01, 2.01, case=shifted).holds
    assert not constrained(lambda s: s.y.nominal, high=0.99, case=shifted).holds


def test_a_steady_value_is_bounded_apart_from_the_swing():
    plant = rdc.Plant(lambda v: {"x": 1 + v.d / v.size - np.sqrt(v.x)}, states={"x": 1.0})
    assert constrained(lambda s: s.x.nominal, 1, 1, plant=plant, limits={}).holds
    assert not constrained(lambda s: s.x.nominal, 1.001, 1.001, plant=plant, limits={}).holds


def test_a_constraint_that_cannot_be_traced_leaves_the_ranges_proved():
    def guarded(s):
        try:
            return max(s.x.max, 0.1)
        except TypeError:
            return 0.0

    proof = constrained(guarded, high=0.15)
    assert not proof.holds and proof.signals["x"] and 'the constraint "c", which uses a branch' in proof.reason


def test_a_loop_that_rests_on_another_branch_inside_an_interval_is_not_proved():
    # Both y = 1 and y = -1 are stable. The first guess leads to the lower for k from 0.15 to 0.35.
    def offset(v):
        return v.x + 0.9 - 1.8 * np.exp(-(((v.k - 0.25) / 0.12) ** 2))

    def wells(v):
        return {"x": v.d / 100 + offset(v) - offset(v) ** 3}

    case = shifted(plant=rdc.Plant(wells, {"x": 0.0}, outputs=lambda v: {"y": offset(v)}), limits={"y": (0, None)})
    result = rdc.verify(case)
    assert result.status == "violated" and not result.proved and not rdc.prove(case).holds


def test_verify_brackets_the_worst_case():
    good, bad = (rdc.verify(lag(), {"size": size}) for size in (5, 2))
    assert good.verified and good.proved and "proved" in str(good) and rdc.Result.from_dict(good.to_dict()) == good
    assert bad.status == "violated" and not bad.proved
    for signal in (good.signals["x"], bad.signals["x"]):
        assert signal.proved[0] <= signal.worst_found[0] < signal.worst_found[1] <= signal.proved[1]


def test_a_design_that_is_not_verified_is_not_proved():
    # The limits hold, but an output that nothing watches is not a number for half of the range.
    plant = rdc.Plant(lambda v: {"x": v.d / v.size - v.x}, {"x": 0.0}, outputs=lambda v: {"r": np.sqrt(v.x + 0.01)})
    result = rdc.verify(lag(plant=plant))
    assert not result.verified and not result.proved and result.signals["x"].proved


def test_the_chords_of_a_sinusoid_stay_inside_the_proved_range():
    case = lag(disturbances={"d": rdc.Sinusoid(0, 1, period=3.0)}, limits={"d": (-2, 2)})
    signal = rdc.verify(case).signals["d"]
    assert 0.9999 < signal.worst_found[1] <= signal.proved[1] < 1.0001


def test_a_search_that_passes_a_proved_bound_is_an_error(monkeypatch):
    def too_narrow(*arguments, judge=proofs.judge, **options):
        found = judge(*arguments, **options)
        return dataclasses.replace(found, ranges=0.99 * found.ranges)

    monkeypatch.setattr(proofs, "judge", too_narrow)
    with pytest.raises(rdc.SolverError, match="error of robustdc"):
        rdc.verify(lag())
