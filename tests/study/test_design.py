import json

import numpy as np
import pytest
from problems import LEVEL_SWING, lag, level, oscillator, oscillator_peak

import robustdc as rdc


def tank(time=1.0, value=1.0):
    """The one-loop mixing tank with every time multiplied by `time`, and volumes and temperatures by `value`."""
    flow = value / time

    def balances(v):
        return {"V": v.Fh + v.Fc - v.z * np.sqrt(v.V), "T": (v.Fh * (v.Th - v.T) + v.Fc * (298 * value - v.T)) / v.V}

    def real(unit, low, high, start):
        return rdc.Real(low * unit, high * unit, start=start * unit)

    return rdc.Problem(
        rdc.Plant(balances, states={"V": value, "T": 330 * value}, inputs={"Fc": 0.2 * flow}),
        controllers=[rdc.PI("T", "Fc", setpoint="Tsp", gain=-1 / time, reset=5 * time)],
        disturbances={"Th": rdc.Bounded(350 * value, 390 * value)},
        uncertain={"Fh": rdc.Interval(0.05 * flow, 0.15 * flow)},
        decisions={"z": real(flow / value**0.5, 0.01, 1, 0.2), "Tsp": real(value, 300, 340, 330)},
        limits={"V": (0.9 * value, None), "Fc": (0.0015 * flow, 0.6 * flow)},
        cost=lambda s: s.V.max + 0.1 * s.T.nominal,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mu-sim", "mu", "gamma"])
def test_units_change_nothing(method):
    reference = rdc.design(tank(), method)
    for time, value in ((3600, 1), (1, 1e6), (1, 1e-5)):
        result = rdc.design(tank(time, value), method)
        assert result.verified
        assert result.cost / value == pytest.approx(reference.cost, rel=3e-4)
        assert result.decisions["Tsp"] / value == pytest.approx(reference.decisions["Tsp"], rel=3e-4)


@pytest.mark.parametrize("value", [1e-9, 1e9])
def test_units_change_nothing_for_a_plant_that_rests_at_zero(value):
    problem = oscillator(0.2, 1e-4, disturbances={"d": rdc.Bounded(-value, value)}, limits={"y": (-value, value)})
    assert rdc.design(problem).cost == pytest.approx(oscillator_peak(0.2), rel=2e-3)


def test_conflicting_limits_are_named_with_the_nearest_design():
    result = rdc.design(level().replace(limits={"h": (0.2, 0.7), "outflow": (0, 5)}))
    assert result.status == "infeasible"
    assert "h >= 0.2" in result.notes[-1] and "h <= 0.7" in result.notes[-1] and "outflow" not in result.notes[-1]
    assert 0.7 - LEVEL_SWING - 0.01 < result.decisions["sp"] < 0.2 + LEVEL_SWING + 0.01


def test_a_limit_beyond_the_ranges():
    result = rdc.design(lag(limits={"x": (None, 0.01)}))
    assert result.status == "infeasible"
    assert result.decisions["size"] == pytest.approx(20)
    assert "within the decisions' ranges" in result.notes[-1]


def three_lags(start):
    """Proportional control of 1 / (s + 1)^3 is stable below a gain of 8."""
    return rdc.Problem(
        rdc.Plant(lambda v: {"x": np.array([v.u + v.d, *v.x[:2]]) - v.x}, states={"x": np.zeros(3)}, inputs={"u": 0}),
        controllers=[rdc.PI("x[2]", "u", setpoint=0, gain="gain", reset=None)],
        disturbances={"d": rdc.Bounded(-1, 1)},
        decisions={"gain": rdc.Real(0.1, 100, start=start)},
        limits={"x[2]": (-1, 1)},
        cost=lambda s: -s.gain,
    )


@pytest.mark.parametrize("start", [0.5, 50])
def test_unstable_trial_points_and_an_unstable_start_do_not_end_the_search(start):
    import control

    result = rdc.design(three_lags(start), "mu-sim")
    assert result.verified
    loop = control.feedback(control.tf(1, [1, 3, 3, 1]), result.decisions["gain"])
    steps = control.step_response(loop, np.linspace(0, 200, 20001)).outputs
    assert np.abs(np.diff(steps)).sum() == pytest.approx(1, rel=3e-3)
    assert any("began elsewhere" in note for note in result.notes) == (start == 50)


def test_multistart_finds_the_deeper_valley():
    problem = lag(cost=lambda s: min((s.size - 15) ** 2 + 2, 9 * (s.size - 5) ** 2 + 1))
    assert rdc.design(problem).cost == pytest.approx(2, abs=0.01)
    assert rdc.design(problem, starts=6).cost == pytest.approx(1, abs=0.01)


def test_cost_parts_an_equality_and_a_fixed_decision():
    problem = lag(
        decisions={"size": rdc.Real(1, 20), "other": rdc.Real(0, 9), "fixed": rdc.Real(2, 2)},
        constraints={"link": rdc.Constraint(lambda s: s.size - s.other, 1, 1)},
        cost=lambda s: {"capital": s.size * s.fixed, "variability": 72 * s.x.max},
    )
    result = rdc.design(problem)
    assert result.verified
    assert result.decisions == pytest.approx({"size": 6, "other": 5, "fixed": 2}, rel=0.02)
    assert result.cost == pytest.approx(24, rel=1e-3) == sum(result.cost_parts.values())


def test_a_problem_without_disturbances_or_without_decisions():
    steady = lag(disturbances={}, uncertain={"d": rdc.Interval(-1, 0.5)})
    assert rdc.design(steady).cost == pytest.approx(4, rel=1e-3)
    fixed = lag(decisions={}, plant=rdc.Plant(lambda v: {"x": v.d / 5 - v.x}, {"x": 0}), cost=lambda s: s.x.max)
    assert rdc.design(fixed).cost == pytest.approx(0.2, rel=1e-3)


def test_an_interrupt_gives_the_best_design_so_far():
    def interrupt(step):
        if step.cost < 7:
            raise KeyboardInterrupt

    result = rdc.design(lag(), progress=interrupt)
    assert result.status == "stopped" and not result.verified
    assert 4 <= result.cost <= 9


def test_results_repeat_and_reload(tmp_path):
    first, second = (rdc.design(level(), seed=3) for _ in range(2))
    assert {**first.to_dict(), "seconds": 0} == {**second.to_dict(), "seconds": 0}
    first.save(tmp_path / "result.json")
    assert rdc.Result.load(tmp_path / "result.json") == first
    assert "auto chose mu-sim" in str(first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "cannot be read as JSON"),
        ("[]", "format"),
        (json.dumps({"format": 99}), "99"),
        ('{"format": 1}', "damaged"),
    ],
)
def test_unreadable_results(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(rdc.InputError, match=message):
        rdc.Result.load(tmp_path / "result.json")
