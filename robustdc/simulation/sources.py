"""Whose code a function is, and its syntax tree where that can be trusted."""

from __future__ import annotations
import __future__

import ast
import functools
import linecache
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

Definition = ast.FunctionDef | ast.Lambda

_NUMERICAL = {"numpy", "scipy", "casadi", "pandas", "control"}
_PACKAGE = Path(__file__).parents[1]


@functools.cache
def is_foreign(module: str | None) -> bool:
    """Say whether a module belongs to Python, to a numerical library or to the tracer, and so is run as it is."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names:  # a user's own `profile.py` or `platform.py` may hide Python's
        return (getattr(sys.modules.get(package), "__file__", None) or sys.base_prefix).startswith(sys.base_prefix)
    return package in _NUMERICAL or (module or "").startswith("robustdc.simulation")


@functools.cache
def is_installed(filename: str) -> bool:
    """Say whether a file is part of Python, of an installed package or of this library."""
    path = Path(filename)
    libraries = _PACKAGE, Path(ast.__file__).parent
    return bool({"site-packages", "dist-packages"} & {*path.parts}) or any(x in path.parents for x in libraries)


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object and all that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> tuple[str, ...]:
    """Return every global name and attribute that the code mentions."""
    return tuple(dict.fromkeys(name for part in codes_in(code) for name in part.co_names))


def definition_of(code: CodeType, namespace: dict[str, Any]) -> Definition | None:
    """Return the syntax tree of a function, if there is a source that still compiles to this very code."""
    source = "".join(linecache.getlines(code.co_filename, namespace))
    flags = code.co_flags & __future__.annotations.compiler_flag
    try:
        tree, compiled = _parsed(source, code.co_filename, flags)
        if code not in compiled:  # a notebook compiles each statement of a cell on its own
            alone = [x for x in tree.body if _first_line(x) <= code.co_firstlineno <= (x.end_lineno or 0)]
            if code not in _compiled(ast.Module(alone, []), code.co_filename, flags):
                return None
    except (SyntaxError, ValueError):
        return None
    found = [x for x in ast.walk(tree) if isinstance(x, Definition) and _defines(x, code)]
    return found[-1] if found else None  # the innermost


@functools.lru_cache(maxsize=16)
def _parsed(source: str, filename: str, flags: int) -> tuple[ast.Module, set[CodeType]]:
    tree = ast.parse(source, filename)
    return tree, _compiled(tree, filename, flags)


def _compiled(tree: ast.Module, filename: str, flags: int) -> set[CodeType]:
    return set(codes_in(compile(tree, filename, "exec", flags, dont_inherit=True)))


def _first_line(node: ast.stmt | ast.expr) -> int:
    return min(x.lineno for x in (node, *getattr(node, "decorator_list", ())))


def _defines(node: Definition, code: CodeType) -> bool:
    if _first_line(node) != code.co_firstlineno or getattr(node, "name", "<lambda>") != code.co_name:
        return False
    if isinstance(node, ast.FunctionDef):
        return True
    # Several lambdas may share a line, but only one has a body that some instruction spans exactly.
    body = node.body
    return (body.lineno, body.end_lineno, body.col_offset, body.end_col_offset) in code.co_positions()
