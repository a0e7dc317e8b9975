import base64
import json
import re
import signal
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from robustdc.cli import app
from robustdc.methods import METHODS

NAME = "<script>[red]$x_$[/red]&"
SOURCE = f"""
import robustdc as rdc

def rates(v):
    return {{{NAME!r}: v.d / v.size - v[{NAME!r}]}}

print("loading")
problem = rdc.Problem(
    rdc.Plant(rates, states={{{NAME!r}: 0.0}}),
    disturbances={{"d": rdc.Bounded(-1, 1)}},
    decisions={{"size": rdc.Real(1, 20, start=9), "spare": rdc.Real(0, 1)}},
    limits={{{NAME!r}: (-0.25, 0.25)}},
    cost=lambda s: s.size,
    name={NAME!r},
)
impossible = lambda: problem.replace(limits={{{NAME!r}: (None, 0.01)}})
"""


@pytest.fixture(autouse=True)
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "case.py").write_text(SOURCE)
    return tmp_path / "case.py"


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_design_then_verify_and_analyze_its_result(tmp_path):
    done = run("design case.py --method mu --json out.json --report out.html")
    assert done.exit_code == 0
    assert f"{NAME} <= 0.25" in done.stdout and "binds" in done.stdout
    stored = json.loads((tmp_path / "out.json").read_text())
    assert (stored["format"], stored["status"], stored["method"]) == (1, "verified", "mu")
    assert stored["cost"] == pytest.approx(4, rel=5e-3)
    assert stored["signals"][NAME]["limits"] == [-0.25, 0.25]
    assert run("verify case.py --at out.json").exit_code == 0
    analysed = run("analyze case.py --at out.json --json -")
    assert analysed.exit_code == 0
    assert json.loads(analysed.stdout)["status"] == "unverified"

    page = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;[red]$x_$[/red]&amp;" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 4 and all(source.startswith("data:image/svg+xml;base64,") for source in sources)
    assert NAME in ElementTree.fromstring(base64.b64decode(sources[0].split(",")[1])).itertext()


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("verify case.py --at spare=0.1 size=3.9", "violated"),
        ("verify case.py --at size=3.9 --at spare=0.1", "violated"),
        ("analyze case.py --at size=3.9", "infeasible"),
        ("design case.py:impossible", "infeasible"),
    ],
)
def test_a_failed_design_exits_with_1(line, status):
    done = run(f"{line} --json - --report out.html")
    assert done.exit_code == 1
    assert json.loads(done.stdout)["status"] == status


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design mixing-tank2", 'Did you mean "mixing-tank-2"'),
        ("design case", "with its ending, .py"),
        ("design case.py:rates", "must need no arguments"),
        ("verify case.py --at size=3,spare=0", "spaces between"),
        ("design missing.py", "cannot be read"),
        ("design case.py:problm", 'Did you mean "problem"'),
        ("design case.py --method nu", "no method"),
        ("design case.py --json case.py", "not overwritten"),
        ("design case.py --json a.out --report a.out", "same file"),
        ("verify case.py --at size=1,5", "must be a finite number, not '1,5'"),
        ("verify case.py --at size", "NAME=VALUE"),
        ("verify case.py --at size=1 size=2", "twice"),
        ("verify case.py --at nothing.json", "cannot be read"),
        ("verify case.py size=3", "follow --at"),
    ],
)
def test_bad_input_exits_with_2(line, message):
    done = run(line)
    assert done.exit_code == 2
    assert message in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("option", ["--json missing/out.json", "--report ."])
def test_an_unwritable_path_is_found_before_the_work(option):
    done = run(f"design case.py {option}")
    assert done.exit_code == 2
    assert "loading" not in done.output


def test_an_error_in_the_model_shows_the_users_line(case):
    case.write_text(SOURCE.replace("v.d / v.size", "v.d / [][0]"))
    done = run("design case.py")
    assert done.exit_code == 2
    assert "case.py, line 5" in done.stderr and "equations.py" not in done.stderr
    assert "equations.py" in run("design case.py --debug").stderr


def test_the_help_names_every_method():
    assert set(METHODS) <= set(re.findall(r"[\w-]+", re.sub(r"-\n +", "-", run("design --help").stdout)))


def test_list():
    assert "mixing-tank-1" in run("list --report out.html").stdout
    assert "mixing-tank-2" in json.loads(run("list --json -").stdout)["cases"]


def test_help_loads_no_numerical_package():
    code = "import sys, robustdc.cli; print(sorted({'numpy', 'casadi', 'scipy', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_gives_the_best_design_so_far():
    command = [sys.executable, "-m", "robustdc", "design", "mixing-tank-2", "--starts", "500", "--json", "-"]

    def listen():  # a test run started in the background inherits an ignored SIGINT
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=listen
    ) as process:
        next(line for line in process.stderr if line.startswith("search"))
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    assert process.returncode == 1 and "Traceback" not in errors
    assert json.loads(output)["status"] == "stopped"
    assert json.loads(output)["cost"] < 1.6


def test_prove_says_what_is_proved_and_never_calls_the_rest_violated(tmp_path):
    good = run("prove case.py --at size=5 --json -")
    assert json.loads(good.stdout)["holds"] and f"{NAME}: proved" in good.stderr
    short = run("prove case.py --at size=2 --json proof.json --report proof.html")
    assert (good.exit_code, short.exit_code) == (0, 1)
    page, stored = (tmp_path / "proof.html").read_text("utf-8"), json.loads((tmp_path / "proof.json").read_text())
    assert stored["share"] == pytest.approx(0.5, rel=0.02) and stored["signals"][NAME][1] >= 0.5
    for shown in (short.stdout, page):
        assert "not proved" in shown.lower() and "proved for the share" in shown and "Violated" not in shown
    assert "<script>" not in page and "&lt;script&gt;" in page


def test_a_verdict_shows_the_proved_range_beside_the_worst_found(tmp_path):
    done = run("verify case.py --at size=5 --report result.html")
    assert re.search(r"worst found +proved", done.stdout) and "verified and proved" in done.stdout
    page = (tmp_path / "result.html").read_text("utf-8")
    assert "<th>worst found</th><th>proved range</th>" in page and "not proof" not in page
