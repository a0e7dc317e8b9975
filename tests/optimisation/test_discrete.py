"""Discrete decisions, on problems whose best combination can be worked out by hand."""

import itertools
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import robustdc as rdc
from robustdc.cli import app
from robustdc.simulation.integrators import compiled, compiler
from robustdc.solvers.discrete import FAILED, Lattice, explore

SWING = rdc.Sinusoid(0, 1, frequency=1, duration=2 * np.pi)


def cascade(**changes):
    """`n` equal tanks damp a sinusoid tenfold if (1 + size²)^n = 100. Each costs its size, plus 1."""

    def tanks(n):
        return rdc.Plant(
            lambda v: {"x": (np.append(v.d, v.x[:-1]) - v.x) / v.size},
            {"x": np.zeros(n)},
            outputs={"y": lambda v: v.x[-1]},
        )

    settings = {
        "configure": lambda c: {"plant": tanks(c.n)},
        "disturbances": {"d": SWING},
        "cyclic": True,
        "decisions": {"n": rdc.Integer(1, 5, start=1), "size": rdc.Real(0.5, 20, start=15)},
        "limits": {"y": (None, 0.1)},
        "cost": lambda s: s.n * (s.size + 1),
    }
    return rdc.Problem(tanks(1), **settings | changes)


@pytest.mark.parametrize(
    "method",
    ["frequency", "dynopt", pytest.param("pse", marks=pytest.mark.study), rdc.Frequency(enumerate_up_to=1)],
    ids=lambda x: str(x)[:9],
)
def test_the_size_of_the_plant_is_a_decision(method):
    result = rdc.design(cascade(), method)  # n = 1, 2, 3 cost 10.95, 8 and 8.72
    assert result.verified and result.decisions == {"n": 2, "size": pytest.approx(3, rel=3e-3)}
    assert type(result.decisions["n"]) is int
    assert ("5 in all" in str(result)) == isinstance(method, str)


def pairing():
    """Either valve holds y. The strong one needs a third of the travel, and costs 1 more."""

    def loop(c):
        return {"controllers": [rdc.PI("y", c.valve, setpoint=0, gain="gain", reset=None)]}

    return rdc.Problem(
        rdc.Plant(
            lambda v: {"y": v.d + v.weak + 3 * v.strong - v.y * (2 if v.cooler else 1)},
            {"y": 0.0},
            {"weak": 0.0, "strong": 0.0},
        ),
        configure=loop,
        disturbances={"d": rdc.Bounded(-1, 1)},
        decisions={
            "valve": rdc.Choice(["weak", "strong"]),
            "cooler": rdc.Choice([True, False]),
            "gain": rdc.Real(0.1, 20, 12),
        },
        limits={"y": (-0.1, 0.1)},
        cost=lambda s: s.gain + (s.valve == "strong") + 0.5 * s.cooler,
    )


@pytest.mark.parametrize("method", ["mu", "mu-sim", "peak"])
def test_the_input_of_a_loop_and_optional_equipment_are_decisions(method):
    # The peak is 1 / (1 + cooler + strength * gain), so the cooler saves the strong valve a gain of only 1/3.
    result = rdc.design(pairing(), method)
    assert result.verified
    assert result.decisions == {"valve": "strong", "cooler": False, "gain": pytest.approx(3, rel=0.02)}


def test_choices_pass_through_results_and_the_other_studies(tmp_path):
    problem, at = pairing(), {"valve": "strong", "cooler": "false", "gain": 4}
    result = rdc.verify(problem, at)
    result.save(tmp_path / "result.json")
    loaded = rdc.Result.load(tmp_path / "result.json")
    assert loaded.decisions == {"valve": "strong", "cooler": False, "gain": 4} and "valve = strong" in str(loaded)
    assert rdc.analyze(problem, loaded).signals["y"].predicted[1] == pytest.approx(1 / 13, rel=1e-3)
    assert rdc.simulate(problem, loaded, times=[0, 9], disturbances={"d": 1})["y"][-1] == pytest.approx(1 / 13)
    rdc.write_report(result, tmp_path / "report.html")
    assert "strong" in (tmp_path / "report.html").read_text("utf-8")
    assert rdc.steady_state_design(problem).decisions["valve"] == "strong"
    assert [x.decisions["valve"] for x in rdc.compare(problem, ["sequential"]) if x.verified] == ["strong"]


def test_the_command_line_takes_a_discrete_decision():
    run = CliRunner().invoke(app, ["analyze", "mixing-tank-structure", "--at", "loops=2", "Vsp=2", "--json", "-"])
    assert json.loads(run.stdout)["decisions"].items() >= {"loops": 2, "Vsp": 2.0}.items()


def test_a_checkpoint_keeps_the_combinations_apart(tmp_path):
    first, again = (rdc.design(cascade(), "frequency", checkpoint=tmp_path / "work.json") for _ in range(2))
    assert again.decisions == first.decisions == {"n": 2, "size": pytest.approx(3, rel=3e-3)}
    wider = cascade(decisions={**cascade().decisions, "n": rdc.Integer(1, 6, start=1)})
    with pytest.raises(rdc.InputError, match="discrete decisions differs"):
        rdc.design(wider, "frequency", checkpoint=tmp_path / "work.json")


def test_the_runner_up_wins_if_repair_makes_the_best_dearer():
    # The linearisation sees no swing in d², which only the cheap unit passes on.
    problem = rdc.Problem(
        rdc.Plant(lambda v: {"y": v.level + (v.d**2 if v.unit == "cheap" else 0.1 * v.d) - v.y}, {"y": 0.0}),
        disturbances={"d": SWING},
        decisions={"unit": rdc.Choice(["cheap", "dear"]), "level": rdc.Real(-5, 5, start=-3)},
        limits={"y": (None, 1)},
        cost=lambda s: 0.2 * (s.unit == "dear") - s.level,
    )
    published, repaired = (rdc.design(problem, "frequency", repair=repair) for repair in (False, True))
    assert (published.decisions["unit"], published.status) == ("cheap", "violated")
    assert (repaired.decisions["unit"], repaired.status) == ("dear", "verified")


def test_no_feasible_combination_is_infeasible():
    assert (
        rdc.design(cascade(limits={"y": (None, 1e-9)}, allowed=lambda c: c.n < 3), "frequency").status == "infeasible"
    )


def test_an_interrupt_returns_the_best_combination_unverified():
    def interrupt(step):
        if step.decisions["n"] == 3:
            raise KeyboardInterrupt

    result = rdc.design(cascade(), "frequency", progress=interrupt)
    assert result.status == "stopped" and result.decisions["n"] == 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rdc.Integer(1, 2.5), "whole number"),
        (lambda: rdc.Integer(1, 5, start=7), "outside its range"),
        (lambda: rdc.Choice("ab"), "list of options"),
        (lambda: rdc.Choice([1, 1]), "must differ"),
        (lambda: rdc.Choice([np.sin]), "word or a finite number"),
        (lambda: rdc.verify(cascade(), {"n": 2.5}), '"n" must be a whole number'),
        (lambda: rdc.verify(pairing(), {"valve": "strng"}), 'Did you mean "strong"'),
        (lambda: cascade(allowed=lambda c: c.n > 1), "does not allow n = 1"),
        (lambda: cascade(configure=lambda c: {"plants": 1}), 'Did you mean "plant"'),
        (lambda: cascade(configure=lambda c: {"plant": c.size}), '"size" is not defined'),
        (lambda: cascade(decisions={"size": rdc.Real(1, 2)}), "needs an Integer or a Choice"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(rdc.InputError, match=message):
        build()


class Table(Lattice):
    def __init__(self, sizes, ordered, cost):
        self.sizes, self.ordered, self.cost, self.calls = sizes, [ordered] * len(sizes), cost, 0

    def allowed(self, cell):
        return cell[0] >= cell[1] or not self.ordered[0]

    def solve(self, cell, near):
        assert self.allowed(cell)
        self.calls += 1
        return FAILED if cell == (4, 2) else (0, self.cost(cell))

    evaluate_once = solve


def best(lattice, start, budget=400):
    found = explore(lattice, start, enumerate_up_to=16, budget=budget, starts=1, seed=0)
    return min(found.ranks, key=found.ranks.get), found


def test_the_neighbourhood_search_follows_a_diagonal_valley_past_a_failure():
    valley = Table([60, 60], True, lambda c: 10 * (c[0] - c[1] - 3) ** 2 + 0.1 * (c[0] - 41) ** 2)
    assert best(valley, (4, 2))[0] == min(itertools.product(range(60), repeat=2), key=valley.cost) == (41, 38)
    assert valley.calls < 120


def test_the_neighbourhood_search_sets_many_switches_within_its_budget():
    wanted = tuple(np.random.default_rng(0).integers(3, size=20).tolist())
    switches = Table([3] * 20, False, lambda cell: sum(np.not_equal(cell, wanted)))
    assert best(switches, (0,) * 20)[0] == wanted and switches.calls < 100
    switches.calls = 0
    assert best(switches, (0,) * 20, budget=10)[1].out_of_budget and switches.calls == 10


def test_combinations_that_are_only_solved_at_rest_are_not_compiled(monkeypatch, tmp_path):
    asked = []
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    monkeypatch.setattr(compiled, "load", lambda sources: asked.append(sources) or compiler.load(sources))
    assert "5 in all" in " ".join(rdc.steady_state_design(cascade()).notes)
    assert not asked
    assert "5 in all" in " ".join(rdc.design(cascade(), "sequential").notes)
    assert 1 <= len(asked) <= 3  # those that were verified


def test_a_search_over_combinations_says_before_its_first_step_that_it_runs_uncompiled(monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    said = []

    def stop(_):
        said.append(capsys.readouterr().err)
        raise KeyboardInterrupt

    rdc.design(cascade(), progress=stop)
    assert "runs uncompiled" in said[0]
