"""Stand-ins for numbers that let a plain NumPy function be traced.

CasADi's own symbols turn into NaN under `float()`, which a later maximum can swallow. These refuse instead, and note
the refusal so that it counts even if the model catches the exception. Nothing process-wide is changed.
"""

from __future__ import annotations

import functools
import operator
import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NoReturn, Protocol

import casadi as ca
import numpy as np

from robustdc._values import Array
from robustdc.simulation.elimination import solve


class UntraceableError(TypeError):
    """The model needs the value of a symbol."""


class _Refusals(threading.local):
    def __init__(self) -> None:
        self.errors: list[UntraceableError] = []


refusals = _Refusals()


class Follower(Protocol):
    """What follows a function through its branches. Without one, a symbol refuses to be branched on."""

    def decide(self, condition: Symbol) -> bool:
        """Return the side of a condition that is being followed."""

    def index(self, symbol: Symbol) -> int:
        """Return the integer that a symbol stands for on the path being followed."""

    def operate(self, name: str, arguments: Sequence[Any]) -> Symbol:
        """Return `operation(name, arguments)`, as it is needed on the path being followed."""


follower: ContextVar[Follower | None] = ContextVar("follower", default=None)
NEEDS_A_NUMBER = "a variable as a plain number"
ONLY_NUMBERS = "something that works only on plain numbers"


def refuse(construct: str) -> NoReturn:
    """Stop the trace. `construct` is what the user's line uses."""
    refusals.errors.append(UntraceableError(construct))
    raise refusals.errors[-1]


def _remainder(a: Any, b: Any) -> Any:
    """Return `a % b`, which has the sign of `b`. By way of `fmod` it rounds as Python's does."""
    left = ca.fmod(a, b)
    return left + b * (left * b < 0)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "remainder": _remainder,
    "floor_divide": lambda a, b: ca.floor((a - _remainder(a, b)) / b + 0.5),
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
    "logical_not": ca.logic_not,
    "trunc": lambda a: ca.sign(a) * ca.floor(ca.fabs(a)),
    "erfc": lambda a: 1 - ca.erf(a),
    **dict.fromkeys(("degrees", "rad2deg"), lambda a: a * (180 / np.pi)),
    **dict.fromkeys(("radians", "deg2rad"), lambda a: a * (np.pi / 180)),
    **{name: getattr(ca, name) for name in ("floor", "ceil", "fmod", "copysign")},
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


def operation(name: str, arguments: Sequence[Any]) -> Symbol:
    """Return the result of NumPy's function of this name on symbols and numbers."""
    return Symbol(_OPERATIONS[name](*map(expression, arguments)))


def has_symbols(value: Any) -> bool:
    """Say whether a value is a symbol, or an array, list or tuple that holds one."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(has_symbols, value.flat))
    return any(map(has_symbols, value)) if isinstance(value, list | tuple) else isinstance(value, Symbol)


def as_numbers(value: Any) -> Any:
    """Return an array that could hold symbols, but holds none, as floats; and anything else as it is."""
    return _bare(value).astype(float) if isinstance(value, SymbolArray) else value


def fillable(value: Any) -> Any:
    """Return an array of floats as a copy that can take symbols, one of objects as a view that traces."""
    if type(value) is np.ndarray and value.dtype == float:
        value = np.fromiter(value.flat, dtype=object, count=value.size).reshape(value.shape)
    return _wrap(value)


def _scalar(name: str, *arguments: Any) -> Symbol:
    paths = follower.get()
    return paths.operate(name, arguments) if paths else operation(name, arguments)


def elementwise(name: str, *arguments: Any) -> Any:
    """Return `operation` on each entry of arrays, which are broadcast."""
    if all(isinstance(argument, Symbol | float | int) for argument in arguments):
        return _scalar(name, *arguments)
    return _wrap(np.frompyfunc(functools.partial(_scalar, name), len(arguments), 1)(*map(_bare, arguments)))


def _bare(value: Any) -> Array:
    return np.asarray(value, dtype=object).view(np.ndarray)


def _wrap(value: Any) -> Any:
    return value.view(SymbolArray) if isinstance(value, np.ndarray) and value.dtype == object else value


def _ufunc(self: Any, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    name = ufunc.__name__
    if follower.get() and not has_symbols(inputs):
        result = fillable(getattr(ufunc, method)(*map(as_numbers, inputs), **options))
    elif name == "matmul":
        result = np.matmul(*map(_bare, inputs))
    elif name not in _OPERATIONS:
        refuse(f"{name} of a variable")
    elif method == "__call__" and not options:
        result = elementwise(name, *inputs)
    else:
        options.pop("dtype", None)  # any and all ask for bool
        pairwise = np.frompyfunc(functools.partial(_scalar, name), ufunc.nin, 1, identity=ufunc.identity)
        result = getattr(pairwise, method)(*map(_bare, inputs), **options)
    if out is None:
        return _wrap(result)
    out[0][...] = result
    return out[0]


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    ramps = (np.clip((x - xp[i]) / (xp[i + 1] - xp[i]), 0, 1) * (fp[i + 1] - fp[i]) for i in range(len(xp) - 1))
    value = fp[0] + sum(ramps)
    value = value if left is None else elementwise("where", x < xp[0], left, value)
    return value if right is None else elementwise("where", x > xp[-1], right, value)


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else elementwise("maximum", a, a_min)
    return a if a_max is None else elementwise("minimum", a, a_max)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = elementwise("where", condition, choice, default)
    return default


def _function(self: Any, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
    function, arguments, options = func, args, kwargs
    if function is np.where and len(arguments) == 3:
        return elementwise("where", *arguments)
    if function is np.clip and len(arguments) <= 3 and options.keys() <= {"a_min", "a_max"}:
        return _clip(*arguments, **options)
    if function is np.interp and "period" not in options:
        return _interp(*arguments, **options)
    if function is np.select:
        return _select(*arguments, **options)
    if function.__module__ == "numpy.linalg" and not has_symbols(arguments):
        return fillable(function(*map(as_numbers, arguments), **options))
    if function.__name__.startswith("nan") and has_symbols(arguments):  # NumPy finds no NaN among objects
        refuse(f"{function.__name__} of a variable")
    if function is np.linalg.solve:
        return solution(*arguments)
    return _wrap(function._implementation(*arguments, **options))


def solution(matrix: Any, right: Any) -> Any:
    """Return `np.linalg.solve` of symbols and numbers."""
    matrix, right = _bare(matrix), _bare(right)
    if matrix.shape != (len(right),) * 2 or right.ndim > 2:
        refuse("a stack of linear systems")
    rows = solve([[expression(x) for x in row] for row in np.column_stack([matrix, right])], _divided)
    return _wrap(np.array([[Symbol(x) for x in row] for row in rows], dtype=object).reshape(right.shape))


def _divided(a: Any, b: Any) -> Any:
    return _scalar("divide", Symbol(a), Symbol(b)).sx


class Symbol:
    """One traced number."""

    __slots__ = ("sx",)
    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def __init__(self, sx: Any) -> None:
        self.sx = sx

    def __bool__(self) -> bool:
        paths = follower.get()
        return paths.decide(self) if paths else refuse("a branch on a variable")

    def __index__(self) -> int:
        paths = follower.get()
        return paths.index(self) if paths else refuse(NEEDS_A_NUMBER)

    def __float__(self) -> float:
        refuse(NEEDS_A_NUMBER)

    def __int__(self) -> int:
        refuse("a variable as an integer")

    def __round__(self, digits: int | None = None) -> float:
        refuse("a variable as an integer")

    def __format__(self, specification: str) -> str:
        return "a variable"  # the message of an error in a branch may quote one

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a function to a plain object array by calling the method of that name on each element.
        if name in _OPERATIONS and name != "clip":
            return functools.partial(elementwise, name, self)
        raise AttributeError(name)


class SymbolArray(np.ndarray):
    """An object array of symbols, on which comparisons, maxima and `np.where` trace too."""

    __array_ufunc__ = _ufunc
    __array_function__ = _function

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, SymbolArray) and key.shape == self.shape and np.ndim(value) == 0:  # as in x[x < 0] = 0
            key, value = ..., elementwise("where", key, value, self)
        super().__setitem__(key, value)

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        """Return a copy. Symbols count as floats."""
        kept = np.dtype(dtype) in (np.dtype(float), np.dtype(object)) and has_symbols(self)
        return self.copy() if kept else _bare(self).astype(dtype, *arguments, **options)


def _operator(name: str, reflected: bool) -> Callable[..., Any]:
    if reflected:
        return lambda self, other: elementwise(name, other, self)
    return lambda self, *other: elementwise(name, self, *other)


_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_ARITHMETIC |= {"mod": "remainder", "floordiv": "floor_divide", "and": "logical_and", "or": "logical_or"}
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
