"""The operations of traced functions as plain data, for code that must read a model and not only call it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from robustdc.errors import ModelError
from robustdc.simulation.functions import Traced
from robustdc.simulation.symbols import ONLY_NUMBERS, Symbol, UntraceableError, column, refusals, symbols

_NAMES = {getattr(ca, name): name.removeprefix("OP_").lower() for name in dir(ca) if name.startswith("OP_")}


@dataclass(frozen=True)
class Instruction:
    """One scalar operation.

    Attributes
    ----------
    name
        `"z"`, `"d"` or `"p"` for an entry of that argument, `"const"` for a number, and otherwise CasADi's name in
        lower case, such as `"mul"` or `"if_else_zero"`.
    operands
        The positions of the earlier instructions that it reads.
    number
        The index of the entry, or the value of the constant.
    """

    name: str
    operands: tuple[int, ...] = ()
    number: float = 0.0


@dataclass(frozen=True)
class Listing:
    """Instructions in the order of evaluation, and the position of the one that gives each result."""

    instructions: tuple[Instruction, ...]
    results: tuple[int, ...]


def instruction_count(functions: Sequence[Traced]) -> int:
    """Return about how long the listing of `functions` is, without the work of making it."""
    return sum(int(traced.function.n_instructions()) for traced in functions)


class _Parameter(Symbol):
    """An uncertain parameter, which also answers as a signal that never moves."""

    nominal = min = max = mean = end = property(lambda self: self)


def listing_of(function: Callable[[Any, Sequence[Any]], Any], disturbances: int, parameters: int) -> Listing:
    """Return the operations by which `function(d, p)` gives one number. Raises `UntraceableError` if there are none."""
    arguments = [ca.SX.sym(name, size) for name, size in zip("zdp", (0, disturbances, parameters), strict=True)]
    refusals.errors.clear()
    try:
        with np.errstate(all="ignore"):
            value = function(symbols(arguments[1]), [_Parameter(x.sx) for x in symbols(arguments[2])])
            result = column([np.asarray(value, dtype=object).item()])
    except Exception as error:
        if isinstance(error, ModelError) and not error.__cause__:  # it would be as wrong on plain numbers
            raise
        refusals.errors.append(UntraceableError(ONLY_NUMBERS))
    if refusals.errors:
        raise refusals.errors[0]
    return listing([Traced(arguments, result)])


def listing(functions: Sequence[Traced]) -> Listing:
    """Return the operations of functions of the same (z, d, p), with their results end to end.

    An operation that several of them share is listed once.
    """
    arguments = functions[0].function.sx_in()
    joined = ca.vertcat(*(traced.function(*arguments) for traced in functions))
    function = ca.Function("joined", arguments, [ca.densify(joined)], {"cse": True})
    instructions: list[Instruction] = []
    results = [0] * function.numel_out(0)
    written: dict[int, int] = {}  # CasADi reuses its registers: this is the last instruction to write each
    for index in range(function.n_instructions()):
        name = _NAMES[function.instruction_id(index)]
        reads, writes = function.instruction_input(index), function.instruction_output(index)
        if name == "output":
            results[writes[1]] = written[reads[0]]
            continue
        if name == "input":
            instructions.append(Instruction("zdp"[reads[0]], number=reads[1]))
        elif name == "const":
            instructions.append(Instruction(name, number=function.instruction_constant(index)))
        else:
            instructions.append(Instruction(name, tuple(written[x] for x in reads if x in written)))
        written.update(dict.fromkeys(writes, len(instructions) - 1))
    return Listing(tuple(instructions), tuple(results))
