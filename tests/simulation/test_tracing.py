import linecache
import math
import threading
from pathlib import Path

import numpy as np
import ordinary
import pytest
from problems import LEVEL_SWING, compiled, lag, level
from scipy import optimize, special
from scipy.integrate import solve_ivp

import robustdc as rdc
from robustdc.simulation.loop import ClosedLoop


def swallowed(x):
    try:
        return compiled(x[0])
    except TypeError:
        return 0.0


def halved(x):
    while abs(x[0]) > 5:
        x[0] /= 2
    return x[0]


def in_place(x):
    x *= 0.5
    x[1] += 1
    return x.sum()


TRACEABLE = [
    lambda x: np.clip(x, 0.2, 0.6).sum(),
    lambda x: np.maximum(x, 0.4) @ x,
    lambda x: np.where(x > 0.3, x, x**2)[0],
    lambda x: np.where((x[0] > 0.3) & (x[1] < 2), 1.0, x[1]),
    lambda x: np.max(x) + abs(x[0]) + np.mean(x) + np.prod(x),
    lambda x: np.exp(-np.array([x[0], 2 * x[1]])).sum(),
    lambda x: np.interp(x[0], [0, 0.5, 1], [0, 2, 1]),
    lambda x: special.expit(x[0]) + np.polyval([0.1, 0.2, 0.3], x[1]) + 2 ** -x[0],
    lambda x: (np.array([[1.0, 0.2], [0.0, 0.5]]) @ x)[0] / 2,
    in_place,
    lambda x: in_place(x) + math.exp(-x[0]),
    lambda x: max(0.4, x[0]) if x[1] > 0.3 else 0.4,
]
UNTRACEABLE = [
    (lambda x: np.fmax(0.1, math.gamma(2 + x[0])), "math.gamma(2 + x[0])"),
    (lambda x: [0.1, 0.1][int(x[0] > 9)], "a variable as an integer"),
    (lambda x: x[0].real, "works only on plain numbers"),
    (lambda x: optimize.brentq(lambda y: y**3 + 4 * y - x[0], -9, 9), "works only on plain numbers"),
    (lambda x: np.nan_to_num(x).sum() / 9, "nan_to_num of a variable"),
    (swallowed, "uses a variable as a plain number"),
    (halved, "`while abs(x[0]) > 5:`"),
    (lambda x: x[0] if isinstance(x[0], float) else 0.0, "other values"),
]


@pytest.mark.parametrize(("term", "obstacle"), [(term, "") for term in TRACEABLE] + UNTRACEABLE)
def test_any_function_gives_the_answer_of_scipy(term, obstacle):
    def rates(x, d):
        return np.array([d, 0.5]) - 2 * x + 0.2 * term(x.copy())

    problem = lag(plant=rdc.Plant(lambda v: {"x": rates(v.x, v.d)}, states={"x": [0.1, 0.2]}))
    note = ClosedLoop(problem).note
    assert obstacle in note and bool(note) == bool(obstacle)
    run = rdc.simulate(problem, times=[0, 2], disturbances={"d": [1.0, 2.0]})
    assert rates(run["x"][0], 0) == pytest.approx(0, abs=1e-9)
    expected = solve_ivp(lambda t, x: rates(x, 1 + t / 2), (0, 2), run["x"][0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert run["x"][-1] == pytest.approx(expected, rel=1e-5)


def test_an_untraced_model_gets_the_same_design_and_one_line_on_why():
    plant = rdc.Plant(lambda v: {"h": compiled(v.inflow) - v.outflow}, states={"h": 1.0}, inputs={"outflow": 1.0})
    result = rdc.design(level().replace(plant=plant), "mu-sim")
    assert result.verified
    assert result.cost == pytest.approx(0.2 + 2 * LEVEL_SWING, rel=2e-3)
    note, search = result.notes
    assert "whole search" in search
    assert "ctypes.c_double(x)" in note and "problems.py" in note


def loop_of(term, size=2):
    plant = rdc.Plant(lambda v: {"x": v.d - v.x + term(v.x.copy())}, states={"x": np.linspace(0.2, 0.4, size)})
    return ClosedLoop(lag(plant=plant))


def check_trace(term, size=2):
    """Compare the trace with the function, and its slopes with differences, all over a box."""
    loop = loop_of(term, size)
    assert loop.exact, loop.note
    for x in np.random.default_rng(1).uniform(-2, 2, (40, size)):
        value, slopes = loop.flow.linearise(x, np.zeros(1), loop.equations.first_parameters, None)
        assert value + x == pytest.approx(term(x.copy()) + 0 * x, rel=1e-9, abs=1e-12)
        step = 1e-7 * np.cos(np.arange(size))
        change = (term(x + step) - term(x - step)) / 2
        assert slopes[:, :size] @ step + step == pytest.approx(change + 0 * x, rel=1e-4, abs=1e-12)


def without_source(text, name="<string>"):
    exec(compile(text, name, "exec"), namespace := {"__name__": "__main__"})
    return namespace


@pytest.mark.parametrize("name", ordinary.TERMS)
def test_ordinary_python_traces_with_and_without_its_source(name):
    check_trace(ordinary.TERMS[name])
    check_trace(without_source(Path(ordinary.__file__).read_text())["TERMS"][name])


TRAYS = """
import math
import numpy as np
def weirs(x):
    flow, total = np.zeros(len(x)), 0
    for i, level in enumerate(x):
        if level > 0.3:
            head = level - 0.3
            flow[i] = head * math.sqrt(head)
            total += flow[i]
    return flow + total + np.array([y if y > 0 else 0 for y in x])
"""


@pytest.mark.slow
def test_a_branch_for_each_of_forty_trays_in_a_notebook(monkeypatch):
    monkeypatch.setenv("CC", "false")
    monkeypatch.setitem(linecache.cache, "<cell-1>", (len(TRAYS), None, TRAYS.splitlines(True), "<cell-1>"))
    check_trace(without_source(TRAYS, "<cell-1>")["weirs"], 40)
    assert (
        "`weirs`, which has no source file, uses branches that cannot"
        in loop_of(without_source(TRAYS)["weirs"], 9).note
    )


def test_a_source_that_was_edited_since_is_not_used(tmp_path):
    (path := tmp_path / "edited.py").write_text(TRAYS.replace("0.3", "0.6"))
    check_trace(without_source(TRAYS, str(path))["weirs"])


def test_pivots_follow_the_values():
    loop = loop_of(lambda x: np.linalg.solve([[x[0], 1], [x[1], 1]], [1, 2]))
    for x, expected in [([1e-20, 1], [1, 1]), ([0, 1], [1, 1]), ([1, 1e-20], [-1, 2])]:
        assert loop.flow(np.array(x), np.zeros(1), loop.equations.first_parameters) + x == pytest.approx(expected)


def one_sided(x):
    if x[0] > 0:
        y = x[0]
    return max(y, 0.0)


@pytest.mark.parametrize("term", [lambda x: max(1.0, ordinary.checked(x[0])), one_sided])
def test_a_side_that_raises_gives_no_number(term):
    loop = loop_of(term)
    assert loop.exact
    at = np.zeros(1), loop.equations.first_parameters
    assert loop.flow(np.array([2.0, 0.0]), *at) == pytest.approx([0, 2])
    assert np.isnan(loop.flow(np.array([-2.0, 0.0]), *at)).all()


def test_a_trace_that_is_wrong_only_on_a_far_narrow_branch_is_not_used():
    def term(x):
        if 50 < x[0] * x[1] < 50.1 and x[1] < -3:
            return 1.0 if type(x[0]) is np.float64 else 0.0
        return 0.0

    assert "other values" in loop_of(term).note


@pytest.mark.parametrize(
    "hidden",
    [lambda x: 9.0 if isinstance(x, float) and x > 0.9 else 0.0, lambda x: max(0.0, -math.sqrt(0.9 - x))],
)
def test_a_trace_that_is_wrong_only_at_the_worst_case_verifies_nothing(hidden):
    plant = rdc.Plant(lambda v: {"x": v.d - v.x + hidden(v.x)}, states={"x": 0.1})
    problem = rdc.Problem(plant, disturbances={"d": rdc.Bounded(-1, 1)}, limits={"x": (-2, 2)}, cost=lambda s: 0.0)
    assert ClosedLoop(problem).exact
    result = rdc.verify(problem)
    assert result.status == "stopped" and "other values than the function itself" in str(result)
    assert not result.proved and not rdc.prove(problem).holds


@pytest.mark.slow
def test_a_trace_that_is_wrong_only_late_in_a_batch_verifies_nothing():
    plant = rdc.Plant(lambda v: {"x": v.d + (9.0 if isinstance(v.x, float) and v.x > 3 else 0.0)}, states={"x": 0.1})
    fields = {"disturbances": {"d": rdc.Bounded(0, 1)}, "initial": {"x": 0.0}, "duration": 4}
    result = rdc.verify(rdc.Problem(plant, **fields, cost=lambda s: s.x.end))
    assert result.status == "stopped" and "other values than the function itself" in str(result)


def test_a_tank_that_runs_dry_under_math_sqrt_is_a_violation():
    plant = rdc.Plant(lambda v: {"h": v.d - v.out}, {"h": 1.0}, outputs={"out": lambda v: math.sqrt(v.h)})
    problem = rdc.Problem(plant, disturbances={"d": rdc.Bounded(-0.5, 2)}, limits={"h": (0.1, 9)}, cost=lambda s: 0.0)
    assert rdc.verify(problem).status == "violated"


def igniting(threshold, term=lambda x: 0.0):
    def rates(v):
        if v.x > threshold:
            return {"x": v.d - v.x + 3}
        return {"x": v.d - v.x + term(v.x)}

    limits, plant = {"x": (-1.1, 1.1)}, rdc.Plant(rates, {"x": 0.0})
    return rdc.Problem(plant, disturbances={"d": rdc.Bounded(-1, 1)}, limits=limits, cost=lambda s: 0.0)


@pytest.mark.slow
def test_a_branch_is_proved_only_where_it_is_out_of_reach():
    assert rdc.prove(igniting(1.05)).holds
    assert not rdc.prove(igniting(0.99)).holds
    assert rdc.verify(igniting(0.99)).signals["x"].worst_found[1] == pytest.approx(4, rel=1e-2)


@pytest.mark.parametrize(("least", "holds"), [(-1.05, True), (-0.99, False)])
def test_a_side_that_raises_is_proved_only_where_it_is_out_of_reach(least, holds):
    assert rdc.prove(igniting(9, lambda x: 0 * ordinary.checked(x - least))).holds == holds


@pytest.mark.slow
def test_branches_and_math_in_an_algebraic_equation():
    def model(v):
        head = v.y if v.y < 1 else math.exp(2 * (v.y - 1))
        return {"x": v.d - v.y, "y": head + max(v.y, 0) - v.x}

    plant = rdc.Plant(model, {"x": 1.0}, algebraic={"y": 0.5})
    disturbances = {"d": rdc.Bounded(-1, 1.5)}
    problem = rdc.Problem(plant, disturbances=disturbances, limits={"x": (-2, 5)}, cost=lambda s: 0.0)
    assert ClosedLoop(problem).exact and ClosedLoop(problem).nonsmooth
    result = rdc.verify(problem)
    assert result.verified and result.signals["x"].worst_found == pytest.approx((-1, math.e + 1.5), rel=1e-3)
    assert "algebraic equations that are nonlinear" in rdc.prove(problem).reason


def test_no_symbol_stays_in_the_users_objects():
    class Logged:
        def __init__(self):
            self.log, self.last = [], 0.0

        def __call__(self, x):
            self.log.append(x[0])
            self.last = math.exp(x[0])
            return self.last

    assert loop_of(term := Logged()).exact
    assert all(isinstance(x, float) for x in (*term.log, term.last))


@pytest.mark.slow
def test_outputs_and_own_controllers_keep_their_kinks():
    def law(v):
        return {"u": min(max(-2 * v.y, -0.25), 0.25)}

    plant = rdc.Plant(
        lambda v: {"x": v.d + v.u - v.x}, {"x": 0.0}, {"u": 0.0}, outputs={"y": lambda v: v.x if v.x > -5 else -5}
    )
    loops = [rdc.Controller(law, ["u"])]
    problem = rdc.Problem(plant, controllers=loops, disturbances={"d": rdc.Bounded(-1, 1)}, cost=lambda s: s.x.max)
    loop = ClosedLoop(problem)
    assert loop.exact and loop.nonsmooth
    assert set(np.abs(loop.kinks.arguments(np.zeros(1), np.zeros(1), np.empty(0)))) == {0.25, 5}
    result = rdc.verify(problem)
    assert result.verified and result.cost == pytest.approx(0.75, rel=1e-3)


def test_another_thread_notices_nothing_during_a_trace():
    def look():
        seen.add((math.exp, np.zeros, max, ordinary.exp, ordinary.blank(1).dtype, ordinary.blank.__code__))

    def term(x):
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()
        return ordinary.by_math(x)

    seen = set()
    look()
    assert loop_of(term).exact and len(seen) == 1


def test_rounding_where_a_table_crosses_zero_at_rest_does_not_undo_the_trace():
    plant = rdc.Plant(lambda v: {"x": np.interp(v.d, [-1, 0.5, 0.7, 1], [-0.05, 0.025, 1, 1.02]) - v.x}, {"x": 0.0})
    assert ClosedLoop(rdc.Problem(plant, disturbances={"d": rdc.Bounded(-1, 1)}, cost=lambda s: 0)).exact
