"""Every limit that a problem states, and every value that a constraint reads, must reach the search."""

import math

import numpy as np
import pytest
from limited_plants import mode, problem_of
from scipy import interpolate, stats

import robustdc as rdc
from robustdc.evaluation.compiled import CompiledProblem


def two_ends(**more):
    """A lag `a`, a mode `b` whose end value reaches 2.3 only in resonance, and `c`, which rises from zero to two."""

    def rates(v):
        return {"a": v.d - v.a, "c": 2 - v.c} | mode(v, "b", 7.0, 0.01, 0.08 * v.d)

    return problem_of(rates, "a b db c", None, initial=dict.fromkeys(["a", "b", "db", "c"], 0.0), duration=9, **more)


def ends_read(problem):
    compiled = CompiledProblem(problem)
    return {compiled.loop.equations.signals.labels[row] for row in compiled.spec.rows_read("end")}


def test_an_end_value_that_a_decision_picks_is_searched():
    picked = rdc.Constraint(lambda s: s.a.end if s.route < 0.6 else s.b.end, None, 2.25)
    problem = two_ends(decisions={"route": rdc.Real(0, 1, start=0.2)}, constraints={"product": picked})
    assert ends_read(problem) == {"a", "b"}
    assert rdc.verify(problem, {"route": 0.3}).verified
    assert rdc.verify(problem, {"route": 0.9}).status == "violated"


def test_an_end_value_behind_a_logarithm_is_searched():
    score = rdc.Constraint(lambda s: math.log(s.c.end) + s.b.end, None, 2.25 + math.log(2))
    assert ends_read(problem := two_ends(constraints={"score": score})) == {"b", "c"}
    assert rdc.verify(problem).status == "violated"


def test_an_end_value_on_a_branch_that_was_never_seen_is_refused():
    narrow = rdc.Constraint(lambda s: s.b.end if abs(s.route - 0.4321) < 1e-6 else s.a.end, None, 5)
    problem = two_ends(decisions={"route": rdc.Real(0, 1, start=0.2)}, constraints={"product": narrow})
    with pytest.raises(rdc.ModelError, match=r'"b.end" is read on some branches only'):
        rdc.verify(problem, {"route": 0.4321})


def test_a_constraint_on_a_peak_that_is_easiest_half_way_is_refused():
    band = rdc.Constraint(lambda s: abs(s.a.max - 0.8), None, 0.3)
    with pytest.raises(rdc.ModelError, match="gets easier the further"):
        rdc.verify(two_ends(constraints={"band": band}).replace(disturbances={"d": rdc.Bounded(0.1, 0.85)}))


def test_a_side_that_is_read_after_a_table_is_searched():
    table = interpolate.interp1d([1.99, 2.01], [0, 0])
    problem = two_ends(constraints={"k": rdc.Constraint(lambda s: float(table(s.c.max)) - s.b.min, None, 9)})
    spec = CompiledProblem(problem.replace(limits={"b": (None, 50)})).spec
    assert (0, spec.names.index("b")) in spec.limits[-1].reads


def test_a_configured_limit_with_an_open_end_keeps_the_problems_own():
    problem = problem_of(
        lambda v: {"y": v.d + v.steam - v.y},
        "y",
        None,
        decisions={"lined": rdc.Choice([True, False]), "steam": rdc.Real(0, 9)},
        configure=lambda c: {"limits": {"y": (None, 6)} if c.lined else {}},
    ).replace(limits={"y": (2, 8)})
    result = rdc.verify(problem, {"lined": True, "steam": 2.5})
    assert result.status == "violated"
    assert result.signals["y"].limits == (2, 6)


def elements(array_limit):
    """Each element is normal about -room, so 99 % of the runs keep it under 2.33 - room, and 70 % under 0.52 - room."""
    plant = rdc.Plant(lambda v: {"y": v.k - v.room * np.array([9, 1]) - v.y}, {"y": [0.0, 0.0]})
    return rdc.Problem(
        plant,
        limits={"y": (None, array_limit), "y[1]": (None, 1)},
        uncertain={"k": stats.norm()},
        decisions={"room": rdc.Real(0, 3, start=2)},
        chance=rdc.Chance(0.99, limits={"y[1]": 0.7}),
        cost=lambda s: s.room,
    )


@pytest.mark.parametrize(("array_limit", "status"), [(3, "verified"), (1.5, "violated"), (1, "verified")])
def test_an_element_with_a_limit_of_its_own_still_meets_its_arrays(array_limit, status):
    """Where both limits are the same, the element's coverage is meant to take the place of the array's."""
    assert rdc.verify(elements(array_limit), {"room": 0.25}).status == status


@pytest.mark.study
def test_a_design_backs_off_from_the_limit_of_an_elements_array():
    result = rdc.design(elements(1.5))
    assert result.verified
    assert stats.norm.ppf(0.99) - 1.5 < result.decisions["room"] < 1.5


def test_a_constraint_that_two_equal_peaks_ease_together_is_refused():
    cells = rdc.Constraint(lambda s: max(s.y.max), 0.5, None)
    start = {"y": [0.0, 0.0]}
    problem = problem_of(lambda v: {"y": v.d - v.y}, start, None, initial=start, duration=3, constraints={"hot": cells})
    with pytest.raises(rdc.ModelError, match="gets easier the further"):
        rdc.verify(problem)


def test_an_overflow_shows_at_one_of_256_corners():
    signs = dict(zip("abcdefgh", [1, -1, 1, 1, -1, 1, -1, 1], strict=True))
    problem = rdc.Problem(
        rdc.Plant(
            lambda v: {"load": sum(x * v[k] for k, x in signs.items()) - v.load, "T": v.a - v.T}, {"load": 2, "T": 1}
        ),
        uncertain=dict.fromkeys(signs, rdc.Interval(0.8, 1.2)),
        limits={"T": (None, 2)},
        constraints={"overflow": rdc.Constraint(lambda s: max(0.0, s.load.nominal - 3.3), high=0.29)},
        cost=lambda s: 0.0,
    )
    assert "overflow <= 0.29 is broken: it reaches 0.3 " in rdc.verify(problem).violations[0].message


def test_an_impurity_counts_only_in_a_batch_of_one_grade():
    """The full feed for 3.3 h, and then none, makes as much of it as of the product."""

    def impurity(s):
        product, amount = s.x.end, s.impurity.end
        return amount if 3.0 < product < 3.3 else 0.0

    problem = rdc.Problem(
        rdc.Plant(lambda v: {"x": v.d, "impurity": v.d**2}, empty := {"x": 0.0, "impurity": 0.0}),
        disturbances={"d": rdc.Bounded(0, 1)},
        initial=empty,
        duration=10,
        constraints={"grade": rdc.Constraint(impurity, high=3.27)},
        cost=lambda s: 0.0,
    )
    assert rdc.verify(problem).status == "violated"
