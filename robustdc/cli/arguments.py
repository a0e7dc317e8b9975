"""Reading a case, a design and a sweep's values from the command line."""

from __future__ import annotations

import codecs
import functools
import inspect
import re
import sys
import types
from pathlib import Path
from typing import TYPE_CHECKING, Any

import robustdc as rdc
from robustdc.errors import InputError, ModelError, suggest

if TYPE_CHECKING:
    from robustdc import Problem

_MAX_COUNT = 1000


def load_case(case: str) -> Problem:
    """Return a shipped case, or a problem from the user's file: a `Problem`, or a function that returns one."""
    path, _, name = (case, "", "") if case.lower().endswith(".py") else case.rpartition(":")
    if not path.lower().endswith(".py"):
        if case not in rdc.designs.names() and (Path(case).is_file() or Path(f"{case}.py").is_file()):
            raise InputError(f'There is no case "{case}". A file of your own must be given with its ending, .py.')
        return rdc.designs.load(case)
    contents = _run_file(Path(path))
    problems = [key for key, value in contents.items() if isinstance(value, rdc.Problem)]
    if not name:
        if "problem" not in contents and len(problems) != 1:
            found = f"several ({', '.join(problems)})" if problems else "none"
            raise InputError(f"{path} must define one Problem, but it has {found}. Name one as {path}:NAME.")
        name = "problem" if "problem" in contents else problems[0]
    if name not in contents:
        raise InputError(f'{path} defines no "{name}". {suggest(name, problems)}')
    from robustdc.model.namespace import call

    problem = contents[name]
    if inspect.isfunction(problem) or isinstance(problem, functools.partial):
        try:
            inspect.signature(problem).bind()
        except TypeError as error:
            raise InputError(f"The function {name} in {path} must need no arguments, but it is {error}.") from None
        problem = call(problem, f"the function {name} in {path}")
    if not isinstance(problem, rdc.Problem):
        raise InputError(f'"{name}" in {path} must be a Problem, not {type(problem).__name__}.')
    return problem.replace(name=Path(path).stem) if problem.name == "problem" else problem


def _run_file(path: Path) -> dict[str, Any]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    module = types.ModuleType("_robustdc_case")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # dataclasses look their module up
    sys.path.insert(0, str(path.resolve().parent))  # as `python file.py` does
    try:
        text = source.decode("utf-16") if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else source
        exec(compile(text, module.__file__, "exec", dont_inherit=True), module.__dict__)
    except rdc.RobustDCError:
        raise
    except (Exception, SystemExit) as error:
        raise ModelError(f"Running {path} raised {type(error).__name__}: {error}") from error
    return module.__dict__


def read_design(at: list[str] | None, more: list[str] | None) -> dict[str, Any]:
    """Return the decisions from result files, overridden by `NAME=VALUE` items."""
    if more and not at:
        raise InputError(f'Unexpected argument "{more[0]}". Decisions follow --at.')
    stored: dict[str, Any] = {}
    typed: dict[str, Any] = {}
    for item in [*(at or []), *(more or [])]:
        name, equals, text = (part.strip() for part in item.rpartition("="))
        if not equals or item.lower().endswith(".json"):
            stored |= _stored_decisions(item)
        elif re.search("=.*[,;]", name):
            raise InputError(f'--at cannot read "{item}". Put spaces between the decisions, as in --at a=1 b=2.')
        elif name in typed:
            raise InputError(f'--at gives "{name}" twice.')
        else:
            try:
                typed[name] = float(text)
            except ValueError:  # it may name an option of a Choice, which the problem checks
                typed[name] = text
    return stored | typed


def _stored_decisions(path: str) -> dict[str, Any]:
    if not path.lower().endswith(".json") and not Path(path).exists():
        raise InputError(f'--at takes NAME=VALUE or the JSON file of a result, not "{path}".')
    result = rdc.Result.load(path)
    return result.decisions | result.constants


def read_values(text: str) -> list[float]:
    """Return the numbers of `A,B,...` or of `FIRST:LAST:COUNT`."""
    try:
        if ":" not in text:
            return [float(item) for item in text.split(",")]
        first, last, count = text.split(":")
        if not 2 <= int(count) <= _MAX_COUNT:
            raise ValueError
        return [float(first) + (float(last) - float(first)) * i / (int(count) - 1) for i in range(int(count))]
    except ValueError:
        raise InputError(
            f'--values cannot read "{text}". Give numbers with a decimal point, as in 1,1.5,2; or FIRST:LAST:COUNT, '
            f"with a count from 2 to {_MAX_COUNT}."
        ) from None
