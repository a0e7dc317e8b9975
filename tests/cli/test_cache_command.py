import json
import subprocess
import sys

from typer.testing import CliRunner

from robustdc.cli import app
from robustdc.simulation.integrators import cache


def run(*options):
    done = CliRunner().invoke(app, ["cache", *options], catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout


def test_it_shows_and_clears_the_models_and_leaves_other_files(tmp_path, monkeypatch):
    monkeypatch.setenv("ROBUSTDC_CACHE", str(home := tmp_path / "<b>[red]"))
    assert "Compiled models: 0" in run() and not home.exists()
    for size in (10_000, 20_000):
        cache.keep(cache.digest(bytes(size)), bytes(size))
    (home / "notes.txt").write_text("mine")
    assert json.loads(run("--json", "-")) == {"format": 1, "folder": str(home), "models": 2, "bytes": 30_000}
    assert f"Folder: {home}\nCompiled models: 2\nSize: 0.03 MB" in run("--report", str(tmp_path / "page.html"))
    assert "&lt;b&gt;[red]" in (tmp_path / "page.html").read_text("utf-8")
    assert "Removed 2." in run("--clear")
    assert [path.name for path in home.iterdir()] == ["notes.txt"]


def test_it_says_when_the_cache_is_off(monkeypatch):
    monkeypatch.setenv("ROBUSTDC_CACHE", "off")
    assert "is off" in run("--clear")
    assert json.loads(run("--json", "-"))["folder"] is None


def test_it_loads_no_numerical_package():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "robustdc", "cache"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "platformdirs" in done.stderr
    assert not any(name in done.stderr for name in ("casadi", "scipy", "numpy"))
