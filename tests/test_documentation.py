"""The examples, the notebook, the docstrings, and the manual's code and commands all run."""

import contextlib
import doctest
import importlib
import linecache
import os
import pkgutil
import re
import runpy
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import interface
import manual
import nbclient
import nbformat
import pytest
from manual import PAGES, ROOT
from typer.testing import CliRunner

import robustdc as rdc
from robustdc.cli import app

QUICK = {"analysis", "back-off", "batch", "discrete-decisions", "modelling", "mpc", "proof", "results", "verification"}
INSTALLING = "python3 -m venv"


def runnable(page):
    """Return the blocks that run beside the tests. Those that install have a test of their own."""
    return [(x, text) for x, text in manual.blocks(page) if x not in ("math", "powershell") and INSTALLING not in text]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_an_example_ends_in_a_verified_design(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert ": verified" in capsys.readouterr().out


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, id=x.stem, marks=[pytest.mark.slow] * (x.stem not in QUICK)) for x in PAGES if runnable(x)],
)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    shutil.copytree(ROOT / "examples" / "logs", "examples/logs")
    if "cache --clear" in page.read_text("utf-8"):  # and not the cache that the other tests are using
        monkeypatch.setenv("ROBUSTDC_CACHE", str(tmp_path / "cache"))
    names = {}
    for index, (language, text) in enumerate(runnable(page)):
        if language == "python":
            if saved := re.match(r"# (\w+\.py)\n", text):
                Path(saved[1]).write_text(text, "utf-8")
            source = f"<{page.name}, block {index}>"  # tracing reads a function's source, as it can in a notebook
            monkeypatch.setitem(linecache.cache, source, (len(text), None, text.splitlines(keepends=True), source))
            capsys.readouterr()
            exec(compile(text, source, "exec"), names)
        elif language == "text":
            assert_shown(text, capsys.readouterr().out)
        else:
            assert language == "sh"
            run_commands(text)


def assert_shown(shown, printed):
    def words(lines):
        parts = re.split(r"(\d+\.?\d*)", "\n".join(lines))
        return [float(part) if index % 2 else part for index, part in enumerate(parts)]

    expected = [x if isinstance(x, str) else pytest.approx(x, rel=0.02) for x in words(shown.splitlines())]
    assert words(printed.splitlines()) == expected


@pytest.mark.parametrize("printed", ["violated at 2.5\n", "verified at 2.6\n", "verified at 2.5\nA note.\n", ""])
def test_a_page_that_shows_other_output_is_noticed(printed):
    assert_shown("verified at 2.5\n", "verified at 2.501\n")
    with pytest.raises(AssertionError):
        assert_shown("verified at 2.5\n", printed)


def run_commands(text):
    """Run each line. One that ends in & runs in the background, with Dask's usual port replaced by a free one."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        text = text.replace("8786", str(probe.getsockname()[1]))
    with contextlib.ExitStack() as stack:
        for line in text.splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if arguments[-1] == "&":
                server = subprocess.Popen([sys.executable, "-m", program, *arguments[:-1]], start_new_session=True)
                stack.enter_context(server)
                stack.callback(os.killpg, server.pid, signal.SIGKILL)
                continue
            assert program == "robustdc"
            outcome = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert outcome.exit_code == int(line.partition("# exit status")[2] or 0), outcome.output
            assert "workers failed" not in outcome.output


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="these are the commands for Linux and macOS")
def test_the_commands_that_install(tmp_path):
    """They run as they stand, in a copy. Only the dependencies are not fetched again, but taken from here."""
    (script,) = {text for page in PAGES for _, text in manual.blocks(page) if INSTALLING in text}
    shutil.copytree(ROOT / "robustdc", tmp_path / "robustdc", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    borrowing = 'python() { command python "$@" --no-deps; }\n'
    borrowing += 'robustdc() { PYTHONPATH="$DEPENDENCIES" "$VIRTUAL_ENV/bin/robustdc" "$@"; }\n'
    environment = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": "",
        "DEPENDENCIES": sysconfig.get_path("purelib"),
    }
    subprocess.run(["bash", "-ec", borrowing + script], cwd=tmp_path, env=os.environ | environment, check=True)
    assert "verified" in (tmp_path / "tank.html").read_text("utf-8")


def faults(command):
    """Return what a command names that does not exist."""
    words = shlex.split(command.removeprefix("python -m "))
    if words[0] == "make":
        return [x for x in words[1:] if f"\n{x}:" not in (ROOT / "Makefile").read_text("utf-8")]
    if words[0] == "pip":
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
        return [x for x in words[2:] if x not in (".", *(f".[{extra}]" for extra in extras))]
    if words[0] == "robustdc" and words[1:] and words[1] != "--help":
        if not (known := interface.commands().commands.get(words[1])):
            return words[1:2]
        options = {x for option in known.params for x in (*option.opts, *option.secondary_opts)}
        cases = [x for x in words[2:3] if x not in ("CASE", "NAME", *options, *rdc.designs.names())]
        return cases + [x for x in words[2:] if x.startswith("--") and x not in options]
    return [x for x in words if re.match(r"(benchmarks|docs|examples|tests)/", x) and not (ROOT / x).exists()]


def test_the_commands_that_are_only_quoted_name_things_that_exist():
    start = r"(?:make |pip |python |pytest |robustdc |benchmarks/|docs/|examples/|tests/)"
    quoted = [x for page in PAGES for x in re.findall(f"`({start}[^`]*)`", manual.prose(page))]
    windows = [text for page in PAGES for language, text in manual.blocks(page) if language == "powershell"]
    assert quoted and windows
    assert {x: faults(x) for x in (*quoted, *"".join(windows).splitlines()) if faults(x)} == {}
    wrong = ("make tea", 'pip install ".[tea]"', "robustdc tea", "robustdc verify tea", "python tests/tea.py")
    assert all(map(faults, wrong))


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_reports(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples" / "tutorial.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [x for cell in notebook.cells for x in cell.get("outputs", ()) if "data" in x]
    check, design, _ = (x.data["text/html"] for x in outputs if "execution_count" in x)
    assert "violated" in check and "verified" in design
    assert sum("image/png" in x.data for x in outputs) == 3


@pytest.mark.slow
def test_the_script_draws_the_figures_that_the_pages_show(tmp_path):
    subprocess.run([sys.executable, ROOT / "docs" / "figures" / "draw.py", tmp_path], check=True)
    shown = {x for page in PAGES for x in re.findall(r"figures/([\w-]+\.svg)", manual.prose(page))}
    assert {x.name for x in tmp_path.glob("*.svg")} == shown == {x.name for x in ROOT.glob("docs/figures/*.svg")}


def test_links_lead_somewhere_and_the_index_has_every_page():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", manual.prose(page)):
            target = page.parent / path if path else page
            titles = re.findall(r"^#+ (.*)", manual.prose(target), re.MULTILINE) if anchor and target.exists() else []
            anchors = ["", *(re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles)]
            broken += [(page.name, path, anchor)] * (not target.exists() or anchor not in anchors)
    index = (ROOT / "docs" / "index.md").read_text("utf-8")
    assert broken == []
    assert [page.name for page in PAGES if f"({page.name}" not in index] == ["README.md", "index.md"]


def test_the_headline_figures_are_those_of_the_case_studies():
    rows = re.findall(r"^\| \[.*?\]\((docs/[\w.-]+).*?\| ([\d.]+) \| ([\d.]+) \|", manual.prose(PAGES[0]), re.MULTILINE)
    assert rows
    assert [(page, x) for page, *figures in rows for x in figures if x not in manual.prose(ROOT / page)] == []


def test_docstring_examples():
    modules = [module.name for module in pkgutil.walk_packages(rdc.__path__, "robustdc.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)
