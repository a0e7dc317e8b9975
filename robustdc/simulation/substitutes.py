"""Calls of Python's and NumPy's own functions, made to work on symbols where they would insist on numbers."""

from __future__ import annotations

import functools
import math
import sys
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from robustdc.simulation.symbols import Symbol, as_numbers, elementwise, fillable, has_symbols, solution

_OVERFLOW = math.log(sys.float_info.max)
#: Where each function of `math` raises, and what.
_RAISES: dict[Any, tuple[Callable[..., Any], type[Exception]]] = {
    math.sqrt: (lambda x: x < 0, ValueError),
    math.log1p: (lambda x: x <= -1, ValueError),
    math.acosh: (lambda x: x < 1, ValueError),
    math.atanh: (lambda x: abs(x) >= 1, ValueError),
    math.pow: (lambda x, y: (x < 0 and y != np.floor(y)) or (x == 0 and y < 0), ValueError),
    **dict.fromkeys((math.log, math.log2, math.log10), (lambda x, *_: x <= 0, ValueError)),
    **dict.fromkeys((math.asin, math.acos), (lambda x: abs(x) > 1, ValueError)),
    **dict.fromkeys((math.exp, math.expm1), (lambda x: x > _OVERFLOW, OverflowError)),
}


def _extreme(builtin: Callable[..., Any], name: str, *arguments: Any, **options: Any) -> Any:
    entries = list(arguments[0]) if len(arguments) == 1 else list(arguments)
    if "key" in options or not any(isinstance(x, Symbol) for x in entries):
        return builtin(entries, **options)
    return functools.reduce(functools.partial(elementwise, name), entries)


def _float(x: Any) -> Any:
    return x.item() if isinstance(x, np.ndarray) else x


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return abs(a - b) <= np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)


def _isfinite(x: Any) -> Any:
    return abs(x) <= sys.float_info.max


def _isinf(x: Any) -> Any:
    return abs(x) > sys.float_info.max


_SAME_NAME = "exp exp2 expm1 log2 log10 log1p sqrt cbrt sin cos tan sinh cosh tanh erf erfc fabs copysign fmod"
_NUMPY_NAMES = {name: name for name in [*_SAME_NAME.split(), "floor", "ceil", "trunc", "degrees", "radians"]}
_NUMPY_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}

#: What stands in for a function when a symbol is among its arguments.
_ON_SYMBOLS: dict[Any, Callable[..., Any]] = {
    **{getattr(math, name): functools.partial(elementwise, other) for name, other in _NUMPY_NAMES.items()},
    math.pow: functools.partial(elementwise, "power"),
    math.log: _log,
    math.hypot: lambda *sides: functools.reduce(np.hypot, sides, 0.0),
    math.isclose: _isclose,
    **dict.fromkeys((math.isfinite, np.isfinite), _isfinite),
    **dict.fromkeys((math.isinf, np.isinf), _isinf),
    **dict.fromkeys((math.isnan, np.isnan), lambda x: np.logical_not(_isfinite(x) | _isinf(x))),
    **dict.fromkeys((float, np.float64), _float),
    np.isscalar: lambda x: isinstance(x, Symbol),
    np.linalg.solve: solution,
    np.linalg.inv: lambda matrix: solution(matrix, np.eye(len(matrix))),
    isinstance: lambda x, kinds: isinstance(np.float64(0) if isinstance(x, Symbol) else x, kinds),
}
#: What always stands in: the symbols may be in an iterator, or the call be on a side that is never taken.
_ALWAYS: dict[Any, Callable[..., Any]] = {
    min: functools.partial(_extreme, min, "minimum"),
    max: functools.partial(_extreme, max, "maximum"),
    math.fsum: sum,
    np.empty: lambda *arguments, **options: fillable(np.zeros(*arguments, **options)),
    **dict.fromkeys((print, warnings.warn), lambda *_, **__: None),
}


def call_foreign(function: Any, arguments: tuple[Any, ...], options: dict[str, Any], *, catching: bool) -> Any:
    """Call a function that is not the user's. `catching` says that the caller may catch what it raises."""
    given = (*arguments, *options.values())
    symbolic, known = has_symbols(given), function if isinstance(function, Hashable) else None
    if linalg := sys.modules.get("scipy.linalg"):  # slow to import, and loaded if the model calls it
        known = {linalg.solve: np.linalg.solve, linalg.inv: np.linalg.inv}.get(known, known)
    if known in _ALWAYS:
        return _ALWAYS[known](*arguments, **options)
    if symbolic and known in _ON_SYMBOLS:
        if catching and known in _RAISES and _RAISES[known][0](*arguments):
            raise _RAISES[known][1]("math domain error")
        return _ON_SYMBOLS[known](*arguments, **options)
    owner, package = getattr(function, "__self__", None), str(getattr(function, "__module__", "")).partition(".")[0]
    if package != "numpy" and not isinstance(owner, np.ndarray):
        numerical = not symbolic and "scipy" in (package, type(function).__module__.partition(".")[0])
        return function(*(map(as_numbers, arguments) if numerical else arguments), **options)
    if symbolic or function is np.fromiter:
        arguments, options = tuple(map(_widened, arguments)), {name: _widened(x) for name, x in options.items()}
    result = function(*arguments, **options)
    if isinstance(result, np.ndarray) and result.dtype == float:
        held = (x.view(np.ndarray) for x in (owner, *given) if isinstance(x, np.ndarray))
        if any(np.may_share_memory(result.view(np.ndarray), x) for x in held):  # a copy would not be that view
            return result
    return fillable(result)


def _widened(argument: Any) -> Any:
    """Return `object` for the type `float`, and an array of objects as one that traces."""
    if argument is float or argument is np.float64 or (isinstance(argument, str) and argument in ("float", "float64")):
        return object
    return fillable(argument) if isinstance(argument, np.ndarray) and argument.dtype == object else argument
