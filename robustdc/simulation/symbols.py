"""Stand-ins for numbers that let a plain NumPy function be traced.

CasADi's own symbols turn into NaN under `float()`, which a later maximum can swallow. These refuse instead, and note
the refusal so that it counts even if the model catches the exception. Nothing process-wide is changed.
"""

from __future__ import annotations

import functools
import operator
import threading
from collections.abc import Callable
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from robustdc._values import Array


class UntraceableError(TypeError):
    """The model needs the value of a symbol."""


class _Refusals(threading.local):
    def __init__(self) -> None:
        self.errors: list[UntraceableError] = []


refusals = _Refusals()


def _refuse(construct: str) -> NoReturn:
    refusals.errors.append(UntraceableError(construct))
    raise refusals.errors[-1]


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "exp2": lambda a: 2**a,
    "log2": lambda a: ca.log(a) / np.log(2),
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "heaviside": lambda a, b: (a > 0) + b * (a == 0),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
    "where": ca.if_else,
    "absolute": ca.fabs,
    "maximum": ca.fmax,
    "minimum": ca.fmin,
    **{f"{kind}_{name}": getattr(ca, f"logic_{name}") for kind in ("logical", "bitwise") for name in ("and", "or")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **{name: getattr(ca, name) for name in ("exp", "expm1", "log", "log10", "log1p", "sqrt", "hypot", "erf", "sign")},
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "fabs", "fmax", "fmin")},
}


def expression(value: Any) -> Any:
    """Return the CasADi scalar behind a symbol or a number."""
    return value.sx if isinstance(value, Symbol) else ca.SX(float(value))


def _scalar(name: str, *arguments: Any) -> Symbol:
    return Symbol(_OPERATIONS[name](*map(expression, arguments)))


def _elementwise(name: str, *arguments: Any) -> Any:
    if all(isinstance(argument, Symbol | float | int) for argument in arguments):
        return _scalar(name, *arguments)
    return _wrap(np.frompyfunc(functools.partial(_scalar, name), len(arguments), 1)(*map(_bare, arguments)))


def _bare(value: Any) -> Array:
    return np.asarray(value, dtype=object).view(np.ndarray)


def _wrap(value: Any) -> Any:
    return value.view(SymbolArray) if isinstance(value, np.ndarray) and value.dtype == object else value


def _ufunc(self: Any, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    name = ufunc.__name__
    if name == "matmul":
        result = np.matmul(*map(_bare, inputs))
    elif name not in _OPERATIONS:
        _refuse(f"numpy.{name}")
    elif method == "__call__" and not options:
        result = _elementwise(name, *inputs)
    else:
        pairwise = np.frompyfunc(functools.partial(_scalar, name), ufunc.nin, 1, identity=ufunc.identity)
        result = getattr(pairwise, method)(*map(_bare, inputs), **options)
    if out is None:
        return _wrap(result)
    out[0][...] = result
    return out[0]


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    ramps = (np.clip((x - xp[i]) / (xp[i + 1] - xp[i]), 0, 1) * (fp[i + 1] - fp[i]) for i in range(len(xp) - 1))
    return fp[0] + sum(ramps)


def _function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    function, arguments, options = func, args, kwargs
    if function is np.where and len(arguments) == 3:
        return _elementwise("where", *arguments)
    if function is np.clip and len(arguments) == 3 and not options:
        x, low, high = arguments
        x = x if low is None else _elementwise("maximum", x, low)
        return x if high is None else _elementwise("minimum", x, high)
    if function is np.interp and len(arguments) == 3 and not options:
        return _interp(*arguments)
    return _wrap(function._implementation(*arguments, **options))


class Symbol:
    """One traced number."""

    __slots__ = ("sx",)
    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def __init__(self, sx: Any) -> None:
        self.sx = sx

    def __bool__(self) -> bool:
        _refuse("a branch on a variable (if, and, or, or the built-in min or max); np.where and np.maximum do trace")

    def __float__(self) -> float:
        _refuse("a conversion to float (math.*, float(), or storing into a float array); NumPy's functions do trace")

    __int__ = __index__ = __round__ = __float__

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a function to a plain object array by calling the method of that name on each element.
        if name in _OPERATIONS and name != "clip":
            return functools.partial(_elementwise, name, self)
        raise AttributeError(name)


class SymbolArray(np.ndarray):
    """An object array of symbols, on which comparisons, maxima and `np.where` trace too."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function


def _operator(name: str, reflected: bool) -> Callable[..., Any]:
    if reflected:
        return lambda self, other: _elementwise(name, other, self)
    return lambda self, *other: _elementwise(name, self, *other)


_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_ARITHMETIC |= {"and": "logical_and", "or": "logical_or"}
_OTHERS = {"neg": "negative", "pos": "positive", "abs": "absolute", "eq": "equal", "ne": "not_equal"}
_OTHERS |= {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
for _method, _name in (_ARITHMETIC | _OTHERS).items():
    setattr(Symbol, f"__{_method}__", _operator(_name, reflected=False))
for _method, _name in _ARITHMETIC.items():
    setattr(Symbol, f"__r{_method}__", _operator(_name, reflected=True))


def symbols(vector: Any) -> SymbolArray:
    """Return the entries of a CasADi column as an array of symbols."""
    array = np.empty(vector.numel(), dtype=object)
    for index in range(array.size):
        array[index] = Symbol(vector[index])
    return array.view(SymbolArray)


def column(entries: Any) -> Any:
    """Return symbols and numbers as one dense CasADi column."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *map(expression, entries)))
