"""A traced loop as nonlinear operations on affine forms.

The variables are numbered: the constant one, the states, the parameters that vary, the disturbances, and then the
result of each operation. An operation is a product or a function of one argument; all else is rewritten into those.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from robustdc._values import Array
from robustdc.enclosure.failures import NoProofError, NotCoveredError
from robustdc.enclosure.remainders import CURVES, Curve, clip, power
from robustdc.simulation.operations import Listing

#: By variable: its coefficient, and the size that the coefficient would have if no term of it had cancelled. Rounding
#: is measured against the second.
Form = dict[int, tuple[float, float]]
#: What depends on fixed numbers alone is a number.
Value = float | Form

#: A size grows by this with each scaling, so that only a variable itself has a coefficient and a size of one.
_ROUNDED = 1 + 2.0**-50
_CONDITIONS = {"lt", "le", "eq", "ne", "not", "and", "or"}


@dataclass(frozen=True, eq=False)
class Operation:
    """A `curve` of one argument, or without a curve the product of two. Only `part` of the loop evaluates it."""

    curve: Curve | None
    arguments: tuple[Form, ...]
    part: int


@dataclass(frozen=True, eq=False)
class Graph:
    """The loop around one steady state. Part 0 is the flow with the signals, and the others are the sampled blocks.

    Attributes
    ----------
    operations
        In the order of evaluation.
    rest
        Every variable at the steady state.
    equations, writers
        Each state's rate or next value, and the part that gives it.
    signals
        Those that were asked for.
    """

    operations: tuple[Operation, ...]
    rest: tuple[float, ...]
    equations: tuple[Form, ...]
    writers: tuple[int, ...]
    signals: tuple[Form, ...]

    @property
    def first_result(self) -> int:
        """The number of the variable that the first operation gives."""
        return len(self.rest) - len(self.operations)


def build_graph(
    parts: Sequence[Listing], rows: Sequence[int], state: Array, disturbances: Array, low: Array, high: Array
) -> Graph:
    """Return the graph at `state`, with the parameters in the middle between `low` and `high`."""
    builder, n = _Builder(), len(state)
    entries: dict[str, list[Value]] = {"z": [builder.variable(x) for x in state.tolist()]}
    ends = zip(low.tolist(), high.tolist(), strict=True)
    entries["p"] = [a if a == b else builder.variable((a + b) / 2) for a, b in ends]
    entries["d"] = [builder.variable(x) for x in disturbances.tolist()]
    first = len(builder.rest)
    results = [builder.read(listing, entries, part) for part, listing in enumerate(parts)]
    equations, writers, signals = results[0][:n], [0] * n, [results[0][n + row] for row in rows]
    for part, values in enumerate(results[1:], start=1):
        for index in (index for index in range(n) if values[index] is not entries["z"][index]):
            if writers[index] or equations[index] != 0:
                raise NotCoveredError("the proof does not cover a state that two parts of the loop both change")
            equations[index], writers[index] = values[index], part

    # Operations that nothing reads must not stand in the way of a proof.
    needed = {*range(first), *(variable for value in (*equations, *signals) for variable in _form(value))}
    for variable, operation in reversed(builder.operations.items()):
        if variable in needed:
            needed.update(*operation.arguments)
    numbers = {old: new for new, old in enumerate(sorted(needed))}

    def renumbered(values: Sequence[Value]) -> tuple[Form, ...]:
        forms = tuple({numbers[variable]: term for variable, term in _form(value).items()} for value in values)
        if not math.isfinite(sum(size for form in forms for _, size in form.values())):
            raise NoProofError("a term of the model is not finite at the steady state")
        return forms

    kept = [operation for variable, operation in builder.operations.items() if variable in needed]
    operations = tuple(Operation(x.curve, renumbered(x.arguments), x.part) for x in kept)
    rest = tuple(builder.rest[variable] for variable in numbers)
    return Graph(operations, rest, renumbered(equations), tuple(writers), renumbered(signals))


def _form(value: Value) -> Form:
    return value if isinstance(value, dict) else {0: (value, abs(value))}


def _scaled(value: Value, factor: float) -> Value:
    if not isinstance(value, dict):
        return value * factor
    growth = abs(factor) * _ROUNDED
    return {variable: (x * factor, size * growth) for variable, (x, size) in value.items()}


def _sum(a: Value, b: Value, sign: float = 1.0) -> Value:
    if not isinstance(a, dict) and not isinstance(b, dict):
        return a + sign * b
    total = dict(_form(a))
    for variable, (x, size) in _form(b).items():
        before = total.get(variable, (0.0, 0.0))
        total[variable] = before[0] + sign * x, before[1] + size
    return total


def _evaluated(curve: Curve, x: float) -> float:
    """Return NaN outside the domain, which matters only if the result is used."""
    with contextlib.suppress(ArithmeticError, ValueError):
        return x if math.isnan(x) else float(curve.value(x))
    return math.nan


class _Builder:
    """Collects the variables and operations."""

    def __init__(self) -> None:
        self.rest = [1.0]
        self.operations: dict[int, Operation] = {}
        self._part = 0
        self._products: dict[tuple[int, ...], int] = {}
        #: By the identity of an argument, which its operation keeps alive.
        self._reciprocals: dict[tuple[int, int], Value] = {}
        self._clips: dict[int, tuple[Form, float, float]] = {}

    def variable(self, rest: float) -> Form:
        self.rest.append(rest)
        return {len(self.rest) - 1: (1.0, 1.0)}

    def read(self, listing: Listing, entries: dict[str, list[Value]], part: int) -> list[Value]:
        """Return the results of one part of the loop."""
        self._part = part
        values: list[Value] = []
        for instruction in listing.instructions:
            name, operands = instruction.name, [values[index] for index in instruction.operands]
            if name in ("not", "and", "or", "if_else_zero"):
                for k, index in enumerate(instruction.operands[: 1 if name == "if_else_zero" else 2]):
                    if listing.instructions[index].name not in _CONDITIONS:
                        operands[k] = self._apply(CURVES["nonzero"], operands[k])
            if name in entries:
                values.append(entries[name][int(instruction.number)])
            else:
                values.append(instruction.number if name == "const" else self._rewrite(name, operands))
        return [values[index] for index in listing.results]

    def _rewrite(self, name: str, operands: list[Value]) -> Value:
        match name, operands:
            case "add", [a, b]:
                return _sum(a, b)
            case "sub", [a, b]:
                return _sum(a, b, -1.0)
            case "mul" | "and", [a, b]:
                return self._multiply(a, b)
            case "div", [a, b]:
                return self._divide(a, b)
            case "neg", [a]:
                return _scaled(a, -1.0)
            case "twice", [a]:
                return _scaled(a, 2.0)
            case "pow" | "constpow", [a, float() as b]:
                return self._apply(power(b), a) if math.isfinite(b) else math.nan
            case "pow", [a, b]:
                return self._apply(CURVES["exp"], self._multiply(b, self._apply(CURVES["log"], a)))
            case "expm1", [a]:
                return math.expm1(a) if isinstance(a, float) else _sum(self._apply(CURVES["exp"], a), -1.0)
            case "log1p", [a]:
                return math.log1p(a) if isinstance(a, float) and a > -1 else self._apply(CURVES["log"], _sum(a, 1.0))
            case "hypot", [a, b]:
                return self._apply(CURVES["sqrt"], _sum(self._apply(CURVES["sq"], a), self._apply(CURVES["sq"], b)))
            case "fmax" | "fmin", [a, b]:
                return self._extreme(a, b, highest=name == "fmax")
            case "lt", [a, b]:
                return self._apply(CURVES["positive"], _sum(b, a, -1.0))
            case "le", [a, b]:
                return _sum(1.0, self._rewrite("lt", [b, a]), -1.0)
            case "ne", [a, b]:
                return self._apply(CURVES["nonzero"], _sum(a, b, -1.0))
            case "eq", [a, b]:
                return _sum(1.0, self._rewrite("ne", [a, b]), -1.0)
            case "not", [a]:
                return _sum(1.0, a, -1.0)
            case "or", [a, b]:
                return _sum(_sum(a, b), self._multiply(a, b), -1.0)
            case "if_else_zero", [a, b]:
                return 0.0 if a == 0 else self._multiply(a, b)
            case "atan2", [float() as a, float() as b]:
                return math.atan2(a, b)
            case _, [a] if name in CURVES:
                return self._apply(CURVES[name], a)
            case "call", _:
                raise NotCoveredError(
                    "the proof does not cover algebraic equations that are nonlinear in their own variables, or such a "
                    "loop through a controller that measures what it drives"
                )
        raise NotCoveredError(f'the proof does not cover the operation "{name}"')

    def _at_rest(self, form: Form) -> float:
        return sum(x * self.rest[variable] for variable, (x, _) in form.items())

    def _operation(self, curve: Curve | None, *arguments: Form) -> Form:
        rests = [self._at_rest(argument) for argument in arguments]
        self.operations[len(self.rest)] = Operation(curve, arguments, self._part)
        return self.variable(_evaluated(curve, rests[0]) if curve else rests[0] * rests[1])

    def _apply(self, curve: Curve, a: Value) -> Value:
        return self._operation(curve, a) if isinstance(a, dict) else _evaluated(curve, a)

    def _multiply(self, a: Value, b: Value) -> Value:
        if not isinstance(a, dict):
            return _scaled(b, a)
        if not isinstance(b, dict):
            return _scaled(a, b)
        if len(a) > 1 or len(b) > 1:
            return self._operation(None, a, b)
        # Multiples of one product share its remainder, so that they can cancel.
        ((i, (x, x_size)),), ((j, (y, y_size)),) = a.items(), b.items()
        key = self._part, min(i, j), max(i, j)
        if key not in self._products:
            factors = {i: (1.0, 1.0)}, {j: (1.0, 1.0)}
            (self._products[key],) = (
                self._operation(CURVES["sq"], factors[0]) if i == j else self._operation(None, *factors)
            )
        return {self._products[key]: (x * y, x_size * y_size)}

    def _divide(self, a: Value, b: Value) -> Value:
        """Write `a / b` as `q + (a - q b) / b`, with `q` its value at rest.

        The whole ratio then has one remainder, which is small where `a` and `b` move together, as in Monod's law.
        """
        if not isinstance(b, dict):
            return math.nan if b == 0 else _scaled(a, 1 / b) if isinstance(a, dict) else a / b
        key = self._part, id(b)
        if key not in self._reciprocals:
            self._reciprocals[key] = self._apply(CURVES["inv"], b)
        if not isinstance(a, dict) or not (divisor := self._at_rest(b)):
            return self._multiply(a, self._reciprocals[key])
        ratio = self._at_rest(a) / divisor
        return _sum(ratio, self._multiply(_sum(a, _scaled(b, ratio), -1.0), self._reciprocals[key]))

    def _extreme(self, a: Value, b: Value, *, highest: bool) -> Value:
        if isinstance(b, dict):
            if not isinstance(a, dict):
                return self._extreme(b, a, highest=highest)
            return _sum(b, self._extreme(_sum(a, b, -1.0), 0.0, highest=highest))
        pick = max if highest else min
        if math.isnan(b):
            return math.nan
        if not isinstance(a, dict):
            return pick(a, b)
        # A maximum and a minimum in a row are one clip.
        argument, floor, ceiling = a, -math.inf, math.inf
        if list(a.values()) == [(1.0, 1.0)]:
            argument, floor, ceiling = self._clips.get(next(iter(a)), (a, floor, ceiling))
        floor, ceiling = pick(floor, b), pick(ceiling, b)
        result = self._operation(clip(floor, ceiling), argument)
        self._clips[next(iter(result))] = argument, floor, ceiling
        return result
