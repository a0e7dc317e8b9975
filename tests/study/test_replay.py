"""Counterexamples in their simplest form, and every study on a run of finite length."""

import math

import numpy as np
import pytest
from problems import filling, lag, oscillator

import robustdc as rdc


def replayed(problem, result):
    return rdc.simulate(problem, result, result.violations[0].witness)


def test_a_batch_runs_for_its_duration_without_times():
    for problem, inflow in [
        (filling(), 2),
        (filling(disturbances={}, uncertain={"q": rdc.Interval(2, 4)}), 3),
        (filling(disturbances={"q": rdc.Steps([1, 3], every=3)}), 1.5),
    ]:
        run = rdc.simulate(problem, {"area": 2})
        assert (run.times[-1], run["h"][0], run["h"][-1]) == pytest.approx((4, 1, 1 + 2 * inflow))
    assert rdc.simulate(filling(), {"area": 2}, disturbances={"q": 3})["h"][-1] == pytest.approx(7)


def test_a_start_up_runs_though_its_steady_state_is_unstable():
    problem = lag(plant=rdc.Plant(lambda v: {"x": v.x + v.d}, {"x": 0.0}), initial={"x": 1.0}, duration=2)
    assert rdc.simulate(problem)["x"][-1] == pytest.approx(math.exp(2), rel=1e-6)


@pytest.mark.parametrize(
    ("inflow", "read", "reached"),
    [
        (rdc.Bounded(1, 3), lambda s: s.h.end, 2),
        (rdc.Bounded(1, 3), lambda s: s.h.mean + 0 * s.h.max, 2),
        (rdc.Bounded(1, 3), lambda s: s.h.integral / 4, 2),
        (rdc.Steps([1, 3], every=2), lambda s: s.h.end, 3),
    ],
)
def test_a_constraint_on_a_whole_run_is_witnessed_by_that_run(inflow, read, reached):
    problem = filling(disturbances={"q": inflow}, limits={}, constraints={"product": rdc.Constraint(read, low=3.5)})
    result = rdc.verify(problem, {"area": 4})
    run = replayed(problem, result)
    assert result.violations[0].name == "product"
    assert (run.times[-1], run["h"][-1]) == pytest.approx((4, reached))


def test_early_moves_that_do_nothing_are_dropped():
    problem = oscillator(0.3, limits={"y": (None, 1)})
    result = rdc.verify(problem, {"size": 2})
    whole, simplest = result.signals["y"].witnesses[1], result.violations[0].witness
    assert len(simplest.times) < len(whole.times) and simplest.times[-1] < whole.times[-1]
    assert simplest.times[0] == 0 and (np.diff(simplest.times) >= 0).all()
    assert replayed(problem, result)["y"][-1] == pytest.approx(result.signals["y"].worst_found[1], rel=1.1e-3)


@pytest.mark.parametrize("options", [{}, {"rate": 2.0}, {"hold": 0.5}])
def test_a_simpler_history_keeps_its_clock(options):
    """The disturbance only acts from about time 6, so the same moves made earlier would break nothing."""

    def gated(v):
        return {"x": v.d * np.clip(v.t - 5.5, 0, 1) - v.x, "t": 1}

    start = {"x": 0.0, "t": 0.0}
    fields = {"disturbances": {"d": rdc.Bounded(-1, 1, **options)}, "limits": {"x": (None, 0.8)}}
    problem = lag(plant=rdc.Plant(gated, start), initial=start, duration=8, **fields)
    result = rdc.verify(problem)
    witness = result.violations[0].witness
    assert witness.times[-1] == pytest.approx(result.signals["x"].witnesses[1].times[-1])
    assert np.interp(2, witness.times, witness.disturbances["d"]) == 0
    assert replayed(problem, result)["x"][-1] > 0.8


def test_a_limit_that_is_barely_broken_stays_broken():
    problem = lag(limits={"x": (None, 0.25)}, duration=30)
    assert replayed(problem, rdc.verify(problem, {"size": 3.9995}))["x"].max() > 0.25


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"disturbances": {"q": rdc.Steps([3, 3], every=2)}}])
def test_the_usual_methods_for_a_batch_are_those_that_apply(changes):
    comparison = rdc.compare(filling(**changes))
    assert len(comparison) >= 3 and all(result.verified for result in comparison)
    assert [result.cost for result in comparison] == pytest.approx([4] * len(comparison), rel=3e-3)


@pytest.mark.slow
def test_a_finite_run_is_repaired_and_then_priced():
    """Gamma sees the resonant gain, which is less than two timed pushes reach."""
    problem = oscillator(0.4, limits={"y": (None, 1)}, duration=12)
    result = rdc.design(problem, "gamma")
    assert result.published.status == "violated" and result.repairs and result.verified
    assert result.cost == pytest.approx(rdc.design(problem).cost, rel=0.01)
    assert result.limits[0].price == pytest.approx(-result.cost, rel=0.05)  # the size goes as 1 / limit
    assert "margins of the repairs" in str(result)


@pytest.mark.slow
def test_a_batch_is_repaired_at_a_parameter_inside_its_interval():
    plant = rdc.Plant(lambda v: {"h": v.q * (1 + np.exp(-(((v.k - 0.3) / 0.08) ** 2))) / v.area}, {"h": 1.0})
    result = rdc.design(filling(plant=plant, uncertain={"k": rdc.Interval(0, 1)}))
    assert result.verified and result.cost == pytest.approx(8, rel=3e-3)


@pytest.mark.slow
def test_a_batch_is_swept():
    sweep = rdc.sweep(filling(), lambda problem, x: problem.replace(duration=x), [2, 6], name="duration")
    assert [result.cost for result in sweep] == pytest.approx([2, 6], rel=3e-3)


@pytest.mark.slow
def test_a_batch_gives_the_same_design_on_workers_and_from_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("robustdc.parallel.checkpoint._BYTES_PER_SECOND", np.inf)  # however quick the machine
    problem, path = filling(uncertain={"k": rdc.Interval(0, 1)}, cost=lambda s: s.area + s.h.end), tmp_path / "work"
    first, resumed = (rdc.design(problem, checkpoint=path) for _ in range(2))
    assert first.verified and "taken from the checkpoint" in str(resumed)
    for other in (resumed, rdc.design(problem, workers=2)):
        assert (other.decisions, other.limits) == (first.decisions, first.limits)
