import json
import re
import sys

import pytest
from typer.testing import CliRunner

import robustdc as rdc
from robustdc.cli import app

SOURCE = """
import robustdc as rdc

def motion(v):
    return {"<b>y": v.w, "w": v.d / v.size - v["<b>y"] - 0.8 * v.w}

problem = rdc.Problem(
    rdc.Plant(motion, states={"<b>y": 0.0, "w": 0.0}),
    disturbances={"d": rdc.Steps([0, 1, -1], every=30)},
    decisions={"size": rdc.Real(0.5, 20, start=9)},
    limits={"<b>y": (-1, 1)},
    cost=lambda s: s.size,
    name="<b>",
)
impossible = lambda: problem.replace(limits={"<b>y": (None, 0.01)})
"""
#: A step of two overshoots by 2 exp(-pi 0.4 / sqrt(1 - 0.16)), and the resonant gain is 1 / (0.8 sqrt(1 - 0.16)).
PEAK, RESONANCE = 1.50765, 1.36386


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "case.py").write_text(SOURCE)


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_one_table_with_a_repair_and_a_failure(tmp_path):
    done = run("compare case.py --methods gamma,pse-stochastic,pse --json out.json --report out.html")
    assert done.exit_code == 1 and "pse-stochastic failed" in done.stdout and "bounding box" in done.stdout
    stored = json.loads((tmp_path / "out.json").read_text())
    assert stored["format"] == 1
    gamma, failed, pse = map(rdc.Result.from_dict, stored["results"])
    assert (gamma.published.status, gamma.status, failed.status) == ("violated", "verified", "stopped")
    assert gamma.published.cost == pytest.approx(RESONANCE, rel=0.03)
    assert gamma.published.looseness[0] == pytest.approx(RESONANCE / PEAK, rel=0.03)
    assert (gamma.cost, pse.cost) == pytest.approx((PEAK, PEAK), rel=2e-3) and "does not suit" in failed.error
    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "<b>" not in page and len(re.findall('src="data:image', page)) == 2


def test_exit_statuses():
    assert run("compare case.py --methods pse,dynopt").exit_code == 0
    misspelt = run("compare case.py --methods pse,dinopt")
    assert misspelt.exit_code == 2 and 'Did you mean "dynopt"' in misspelt.stderr
    stalled = run("design case.py:impossible")
    assert stalled.exit_code == 1 and "stalled while infeasible" in stalled.stdout


def test_a_sweep_says_how_each_design_ends(tmp_path):
    done = run("sweep case.py --vary size --values 1:2:2 --json out.json")
    assert done.exit_code == 1 and "No design is verified at size = 1." in done.stdout
    assert done.stderr.index("size = 1: infeasible") < done.stderr.index("size = 2: verified")
    assert rdc.Sweep.load(tmp_path / "out.json").values == [1, 2]


@pytest.mark.parametrize("values", ["1;2", "1:2", "1:2:1", "1,,2", "nan", "1:inf:3"])
def test_values_that_cannot_be_read_are_bad_input(values):
    assert run(f"sweep case.py --vary size --values {values}").exit_code == 2
