"""Every kind of result, on a terminal, as a page, in a notebook, as a figure and as a data frame."""

import base64
import html
import io
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib as mpl
import pytest
from matplotlib import pyplot
from problems import filling, lag
from rich.console import Console

import robustdc as rdc
from robustdc.report import contents, terminal

mpl.use("agg")
#: Markup for a browser, for rich and for Matplotlib, which would refuse this mathematics.
NAME, UNIT = "<script>[red]$x_$&", r"$\nope$ <i>[/b]"
LONG = "temperature_of_the_second_jacket"
FORMATS = Path(__file__).parents[1] / "formats"
KINDS = ["verified", "violated", "infeasible", "analysed", "proof", "comparison", "sweep", "run"]
FINITE = ["batch", "short of product", "runaway", "undisturbed"]


@pytest.fixture(scope="module")
def made():
    problem = lag(
        plant=rdc.Plant(lambda v: {NAME: (v.d / v[LONG] - v[NAME]) / 2}, {NAME: 0.0}),
        decisions={LONG: rdc.Real(1, 20, start=9)},
        limits={NAME: (-1, 0.25)},
        cost=lambda s: 1234.567 * s[LONG],
        units=dict.fromkeys([NAME, LONG, "d", "cost", "time"], UNIT),
        name=NAME,
    )
    product = {"product": rdc.Constraint(lambda s: s.h.end, low=3)}
    runaway = rdc.Plant(lambda v: {"h": v.h**2}, {"h": 1.0})
    makers = {
        "verified": lambda: get("sweep")[0],
        "infeasible": lambda: get("sweep")[1],
        "violated": lambda: rdc.verify(problem, {LONG: 2}),
        "analysed": lambda: rdc.analyze(problem),
        "proof": lambda: rdc.prove(problem, {LONG: 3}),
        "comparison": lambda: rdc.compare(problem, ["mu-sim", "pse-stochastic"]),
        "sweep": lambda: rdc.sweep(problem, f"{NAME}.high", [0.25, 0.01]),
        "run": lambda: rdc.simulate(problem, times=[0, 9], disturbances={"d": 1}),
        "batch": lambda: rdc.design(filling()),
        "short of product": lambda: rdc.verify(filling(constraints=product)),
        "runaway": lambda: rdc.verify(filling(plant=runaway, disturbances={})),
        "undisturbed": lambda: rdc.verify(filling(disturbances={}, uncertain={"q": rdc.Interval(1, 30)})),
        "old result": lambda: rdc.Result.load(FORMATS / "result-1.json"),
        "old comparison": lambda: rdc.Comparison.load(FORMATS / "comparison-1.json"),
    }
    kept = {}

    def get(kind):
        if kind not in kept:
            kept[kind] = makers[kind]()
        return kept[kind]

    yield get
    pyplot.close("all")


def printed(item, width):
    console = Console(file=io.StringIO(), width=width)
    console.print(terminal.summary(contents.report_of(item)), crop=False)
    return console.file.getvalue()


def page_of(item, folder):
    rdc.write_report(item, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


@pytest.mark.parametrize("kind", [*KINDS, *FINITE, "old result", "old comparison"])
def test_nothing_is_split_or_lost_at_80_columns(made, kind):
    narrow, wide = printed(made(kind), 80), printed(made(kind), 1000)
    assert max(map(len, narrow.splitlines())) <= 80
    assert set(narrow.split()) == set(wide.split())
    assert not re.search(r"[<>]?=\n|\n +[<>]?= | [.,]\s", narrow)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_names_and_units_stay_text(made, kind, tmp_path):
    item = made(kind)
    assert NAME in printed(item, 80) and UNIT in printed(item, 80)
    page = page_of(item, tmp_path)
    for text in (page, item._repr_html_()):
        assert "<script" not in text and "<i>" not in text and UNIT in html.unescape(text)
    images = [ElementTree.fromstring(base64.b64decode(x)) for x in re.findall(r"base64,([^\"]+)", page)]
    assert UNIT in "".join(text for image in images for text in image.itertext())
    drawing = item.plot()
    drawing.savefig(io.BytesIO())
    labels = [text for axes in drawing.axes for text in (axes.get_title("left"), axes.get_xlabel(), axes.get_ylabel())]
    assert any(UNIT in label.replace("\n", " ") for label in labels) and UNIT in item.to_frame().attrs["units"].values()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*FINITE, "old result", "old comparison"])
def test_finite_runs_and_the_first_release_have_every_view(made, kind, tmp_path):
    item = made(kind)
    assert "<h2>" in page_of(item, tmp_path) and "<table>" in item._repr_html_() and len(item.to_frame())
    if kind != "runaway":
        item.plot().savefig(io.BytesIO())


def test_the_questions_come_in_order(made):
    text = printed(made("verified"), 80)
    questions = [line for line in text.splitlines() if line.endswith("?")]
    assert questions == ["Is it safe?", "What does it cost?", "What binds?", "What was the worst case?"]


def test_the_worst_run_for_a_constraint_is_told(made):
    assert "product is broken: q is 1 throughout." in printed(made("short of product"), 80)


def test_the_frames_hold_the_numbers(made):
    result, sweep, run = made("verified"), made("sweep").to_frame(), made("run")
    assert result.to_frame().loc[NAME, "price"].tolist() == [0, result.limits[1].price]
    assert sweep.loc[0.25, "cost"] == result.cost and sweep["verified"].tolist() == [True, False]
    assert made("comparison").to_frame()["status"].to_dict() == {"mu-sim": "verified", "pse-stochastic": "stopped"}
    assert run.to_frame().loc[9, NAME] == run[NAME][-1]


def test_only_verified_designs_lie_on_the_trade_off(made):
    curve = made("sweep").plot().axes[0].lines[0]
    assert curve.get_ydata() == pytest.approx([float("nan"), made("verified").cost], nan_ok=True)


def test_a_wrong_name_is_not_plotted(made):
    with pytest.raises(rdc.InputError, match="no 'y' to plot"):
        made("run").plot("y")


@pytest.mark.slow
def test_designing_and_printing_load_no_plotting_or_pandas():
    program = (
        "import sys, problems, robustdc as rdc; print(rdc.design(problems.lag())); rdc.sweep, rdc.write_report;"
        "sys.exit(sorted({'matplotlib', 'pandas'} & set(sys.modules)) or None)"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=FORMATS.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
