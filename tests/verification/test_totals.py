"""A total that a loop with wind-up builds up in a finite run has many local maxima."""

import numpy as np
import pytest
from limited_plants import over, peak_of, problem_of

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.specification import Ranges
from robustdc.simulation.runs import DivergenceError
from robustdc.worst_case.finite_horizon import FiniteHorizonSearch
from robustdc.worst_case.stages import staged_histories
from robustdc.worst_case.whole_runs import RunScore

NAMES = ["x", "i", "y", "j", "spill"]


def rates(x, i, y, j, spill, d):
    first, second = np.clip(0.85 * x + i / 1.8, -1.08, 3), np.clip(0.45 * y + j / 2.2, -0.28, 3)
    return [d - first - 0.3 * x + 0.06 * y, x, 1.2 * (first - d) - second - 0.1 * y, y, over(y - 2.5)]


def verify(high, seed):
    problem = problem_of(
        lambda v: dict(zip(NAMES, rates(v.x, v.i, v.y, v.j, v.spill, v.d), strict=True)),
        " ".join(NAMES),
        None,
        initial=dict.fromkeys(NAMES, 0.0),
        duration=100,
        constraints={"spilt": rdc.Constraint(lambda s: s.spill.end, high=high)},
    )
    return rdc.verify(problem, seed=seed)


@pytest.mark.parametrize(
    "seed", [pytest.param(4, marks=pytest.mark.slow), *(pytest.param(x, marks=pytest.mark.study) for x in (0, 1, 5))]
)
def test_the_order_of_the_swings_is_found(seed):
    # A genetic search over 16 switching times reaches 5.23. Ascents from test signals end between 4.4 and 5.1.
    witness = verify(0.97 * 5.23, seed).violations[0].witness
    dwells = [(t, d) for t, d in zip(np.diff(witness.times), witness.disturbances["d"], strict=False) if t > 0]
    assert peak_of(rates, np.zeros(5), dwells, row=4) > 0.97 * 5.23


@pytest.mark.slow
def test_a_total_that_only_random_changes_bring_near_its_limit_is_not_verified(monkeypatch):
    for search in ("_maximise", "_search_by_stages"):
        monkeypatch.setattr(FiniteHorizonSearch, search, lambda *_, **__: None)
    result = verify(5.4, 0)
    assert result.status == "stopped" and "random changes" in result.notes[-1]


def test_a_divergence_at_some_stage_is_not_dropped():
    # With d held at one, y = tan(t).
    end = {"end": rdc.Constraint(lambda s: s.y.end, high=100)}
    problem = problem_of(lambda v: {"y": v.d + v.y**2}, "y", None, initial={"y": 0.0}, duration=3, constraints=end)
    compiled = CompiledProblem(problem)
    point = compiled.operating_point({}, compiled.uncertainty.nominal())
    usual = dict.fromkeys(("mean", "end"), point.nominal)
    score = RunScore(point, compiled.spec, 1, Ranges.about(point, np.zeros((2, 1))), usual)
    with pytest.raises(DivergenceError):
        staged_histories(score, 3.0, np.random.default_rng(0))
