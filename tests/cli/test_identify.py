import base64
import json
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from robustdc.cli import app
from robustdc.identification import Identification

NAME = "<script>[red]$x_$&"


@pytest.fixture(autouse=True)
def steps(tmp_path, monkeypatch):
    """Two steps from 10 to 30, with gains of 0.5 and 0.6."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    for name, gain in (("a.csv", 0.5), ("b.txt", 0.6)):
        rows = [f"{2 * k};30;{7 + 20 * gain * (1 - np.exp(-k / 12)):.6f}\n".replace(".", ",") for k in range(100)]
        (tmp_path / name).write_text(f"t;Feed, total;{NAME}\n" + "".join(rows), "utf-16")


def run(line):
    names = ["--inputs", '"feed, total"', "--outputs", NAME, "--time", "t"]
    return CliRunner().invoke(app, ["identify", *names, *line.split()], catch_exceptions=False)


def test_the_summary_the_json_and_the_report(tmp_path):
    done = run("a.csv b.txt --before 10 --amplitude 5 --json model.json --report model.html")
    assert done.exit_code == 0 and NAME in done.stdout and "±3" in done.stdout.split()
    model = Identification.load("model.json")
    assert model.sample_time == 2 and model.gains[NAME]["feed, total"] == pytest.approx((0.5, 0.55, 0.6), rel=1e-4)
    page = (tmp_path / "model.html").read_text("utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    images = [base64.b64decode(image) for image in re.findall(r"base64,([^\"]+)", page)]
    assert len(images) == 3 and NAME in "".join(ElementTree.fromstring(images[0]).itertext())


def test_json_on_standard_output_carries_the_assumption():
    done = run("a.csv --json -")
    data = json.loads(done.stdout)
    assert data["format"] == 1 and data["gains"][NAME]["feed, total"][1] == pytest.approx(1 / 3, rel=1e-4)
    assert "a step from 0" in data["notes"][0] and "a step from 0" in done.stderr


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("c.csv", "c.csv cannot be read"),
        ("a.csv a.csv", "given twice"),
        ("a.csv --time clock", 'no column "clock"'),
        ("a.csv --before 1,5", "decimal point"),
        ("a.csv --before 30", "never moves"),
        ("a.csv --amplitude nan", "finite"),
        ("a.csv --order 0", "order must be"),
        ("b.txt --json b.txt", "not overwritten"),
    ],
)
def test_bad_input(line, message, tmp_path):
    content = (tmp_path / "b.txt").read_bytes()
    done = run(line)
    assert done.exit_code == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert (tmp_path / "b.txt").read_bytes() == content
