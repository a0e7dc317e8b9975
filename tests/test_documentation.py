"""The examples, the manual's code blocks and the docstrings all run."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import robustdc as rdc

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_ends_in_a_verified_design(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert ": verified" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL), {}
    for block in blocks:
        exec(compile(block, page.name, "exec"), names)
    assert len(names) > 1


def test_docstring_examples():
    modules = [module.name for module in pkgutil.walk_packages(rdc.__path__, "robustdc.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(result.failed for result in results) == 0 < sum(result.attempted for result in results)


def public():
    for name in rdc.__all__:
        item = getattr(rdc, name)
        yield from [getattr(item, inner) for inner in item.__all__] if inspect.ismodule(item) else [item]


def test_every_public_argument_is_documented():
    missing = []
    for item in public():
        if inspect.isclass(item) and issubclass(item, Exception | str):
            continue
        text = " ".join(owner.__doc__ or "" for owner in getattr(item, "__mro__", [item]))
        missing += [
            f"{item.__name__}({x})" for x in inspect.signature(item).parameters if not re.search(rf"\b{x}\b", text)
        ]
    assert not missing
