"""Where traced functions have a kink or turn steep, read from their expressions."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from robustdc._values import Array
from robustdc.simulation.functions import Traced

_CLIPS = {ca.OP_FMIN, ca.OP_FMAX}
_COMPARISONS = {*_CLIPS, ca.OP_LT, ca.OP_LE}
_STEEP = {ca.OP_FABS, ca.OP_SIGN, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF, ca.OP_ASINH, ca.OP_EXP, ca.OP_EXPM1}
_EXPONENTIALS = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_POW}
_STAIRCASES, _WAVES = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}, {ca.OP_SIN, ca.OP_COS}
_UNBOUNDED = {*_STAIRCASES, ca.OP_SINH, ca.OP_COSH}  # what they read matters however far it goes
_SCALINGS = {ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE}
_CONJUNCTIONS = {ca.OP_MUL, ca.OP_AND, ca.OP_IF_ELSE_ZERO}
_HIGH_POWER = 4
_STEEP_RISE = 15  # an exponent that rises by this much counts as having reached a threshold
_MOST, _MOST_GATES = 12, 6  # groups, and bases of powers; gates in a group
_FINE = 1e6  # steps in one unit
_ROUNDED = 0.1  # the corner of the lesser of two shares


class Kinks:
    """The `arguments` at whose zeros the functions change abruptly. `sizes` are the lengths of z, d and p."""

    def __init__(self, functions: Sequence[Traced], sizes: Sequence[int]) -> None:
        self._symbols = [ca.SX.sym(name, size) for name, size in zip("zdp", sizes, strict=True)]
        self._found: list[Any] = []
        #: The arguments whose gates are multiplied or counted, and so may act only together.
        self._groups: dict[frozenset[int], None] = {}
        self._bases: dict[int, Any] = {}
        self._exponents: list[int] = []
        self._middles: dict[int, Any] = {}  # the bases of the squares that an argument reads
        self._staircases: list[Any] = []
        gates: dict[int, frozenset[int]] = {}  # the nearest kinks below each node
        factors: dict[int, frozenset[int]] = {}  # the gates that a product needs all of
        powers: dict[int, tuple[Any, float]] = {}
        squares: dict[int, list[Any]] = {}  # the nearest below each node, with no kink between
        for node, operands in _bottom_up([x for f in functions for x in f.function(*self._symbols).nonzeros()]):
            key, below = node.element_hash(), [gates[x.element_hash()] for x in operands]
            gates[key] = frozenset(sorted(frozenset().union(*below))[:_MOST_GATES])
            squares[key] = [x for operand in operands for x in squares[operand.element_hash()]][:2]
            if arguments := _arguments_of(node, operands, self._symbols[0], powers):
                if node.op() in _COMPARISONS:  # it may count votes, or read a square that has no slope at rest
                    self._groups |= dict.fromkeys([gates[key]] * (len(gates[key]) > 1))
                    self._bases |= {x.element_hash(): x for x in squares[key]}
                self._middles |= {x.element_hash(): x for x in squares[key]}
                squares[key] = []
                gates[key] = frozenset(range(len(self._found), len(self._found) + len(arguments)))
                if node.is_op(ca.OP_DIV) and below[0]:  # a window that multiplies other gates
                    self._groups[below[0] | gates[key]] = None
                self._exponents += [len(self._found)] * (node.op() in _EXPONENTIALS)
                self._found += arguments
            factors[key] = gates[key] if len(gates[key]) == 1 else frozenset()
            if node.is_op(ca.OP_TWICE) or node.is_op(ca.OP_NEG) or node.is_op(ca.OP_DIV):
                factors[key] = factors[operands[0].element_hash()] or factors[key]
            elif operands and node.op() in _CONJUNCTIONS:
                factors[key] = frozenset().union(*(factors[x.element_hash()] for x in operands))
                pairs = map(frozenset, itertools.product(*(sorted(a - b)[:3] for a, b in (below, below[::-1]))))
                self._groups |= dict.fromkeys([*pairs, *[factors[key]] * (len(factors[key]) > 2)])
            base, power = powers[key] = _as_power(node, operands, [powers[x.element_hash()] for x in operands])
            if power == 2 and ca.depends_on(base, self._symbols[0]):
                squares[key] = [base]
            self._staircases += [node] * bool(operands and node.op() in _STAIRCASES and not _is_rounding(node))
            if power >= _HIGH_POWER:
                self._bases[base.element_hash()] = base
            elif _is_discriminant_root(node):
                squared = operands[0].dep(0).dep(0)
                self._bases[squared.element_hash()] = squared
            elif operands and node.op() in _UNBOUNDED:
                self._bases[operands[0].element_hash()] = operands[0]
        self.arguments = Traced(self._symbols, ca.vertcat(*self._found)) if self._found else None

    @property
    def windows(self) -> bool:
        """Whether something may act only in a band: it reads a square, or it needs several gates."""
        return bool(self._middles or self._groups)

    def landmarks(self) -> Traced | None:
        """Return what changes sign at a kink, or in the middle of a window, as the states move; or None."""
        moving = [x for x in (*self._found, *self._middles.values()) if ca.depends_on(x, self._symbols[0])]
        return Traced(self._symbols, ca.vertcat(*moving)) if moving else None

    @functools.cached_property
    def on_disturbances(self) -> Traced | None:
        """The arguments that read disturbances and no state, if there are any."""
        states, levels, _ = self._symbols
        found = [x for x in self._found if ca.depends_on(x, levels) and not ca.depends_on(x, states)]
        return Traced(self._symbols, ca.vertcat(*found)) if found else None

    @functools.cached_property
    def on_parameters(self) -> Traced | None:
        """The arguments that read parameters alone, if there are any."""
        found = [x for x in self._found if not ca.depends_on(x, ca.vertcat(*self._symbols[:2]))]
        return Traced(self._symbols, ca.vertcat(*found)) if found else None

    def read_a_clock(self, flow: Traced) -> bool:
        """Say whether some argument reads a state that runs on whatever the states are, as a timer does."""
        clocks = self._clocks(flow)
        return bool(clocks and self._found) and ca.depends_on(ca.vertcat(*self._found), self._symbols[0][clocks])

    def phases(self, flow: Traced) -> Traced | None:
        """Return what passes a whole number wherever a timer that repeats may switch; or None.

        That is at each jump of a remainder, and at each quarter period of a sinusoid that a kink or a high power reads.
        A `floor` counts if it reads only clocks: any other may be a sensor's resolution, about which a loop chatters.
        """
        states, clocks = self._symbols[0], self._clocks(flow)
        others = ca.vertcat(*(x for index, x in enumerate(states.elements()) if index not in clocks), self._symbols[1])
        below = _bottom_up([*self._found, *self._bases.values()])
        found = [x.dep(0) / x.dep(1) for x in self._staircases if x.is_op(ca.OP_FMOD)]
        found += [x.dep(0) for x in self._staircases if not (x.is_op(ca.OP_FMOD) or ca.depends_on(x, others))]
        found += [operands[0] * 2 / np.pi for node, operands in below if operands and node.op() in _WAVES]
        moving = [x for x in found if ca.depends_on(x, states)]
        return Traced(self._symbols, ca.vertcat(*moving)) if moving else None

    def _clocks(self, flow: Traced) -> list[int]:
        rates = flow.function(*self._symbols).elements()
        return [index for index, x in enumerate(rates) if not (x.is_zero() or ca.depends_on(x, self._symbols[0]))]

    def progress(
        self, z: Array, d: Array, p: Array, *, static: bool = False, exponents: bool = True
    ) -> tuple[Traced, Array] | None:
        """Return signals that rise from zero at this point to one at a kink, or at several that act together.

        They are followed by what a high power or a staircase reads, either way, which the mask returned marks. None if
        there is none. Those that read no state are left out, unless the `static` ones are asked for. A steep rise
        in one of the `exponents` counts as a kink.
        """
        rest = self.arguments(z, d, p) if self.arguments else np.zeros(0)
        shares = {i: 1 - self._found[i] / float(x) for i, x in enumerate(rest) if np.isfinite(x) and abs(x) > 1e-100}
        rises = [
            (self._found[i] - rest[i]) / _STEEP_RISE for i in self._exponents if np.isfinite(rest[i]) and exponents
        ]
        groups = sorted((x for x in self._groups if x <= shares.keys()), key=lambda x: -len(x))[:_MOST]
        lesser = [functools.reduce(_lesser, (shares[i] for i in sorted(group))) for group in groups]
        towards, bases = (
            [x for x in group if ca.depends_on(x, ca.vertcat(*self._symbols[: 1 + 2 * static]))]
            for group in ([*lesser, *shares.values(), *rises], list(self._bases.values())[:_MOST])
        )
        signals = [*towards, *bases, *(-x for x in bases)]
        return (
            (Traced(self._symbols, ca.vertcat(*signals)), np.arange(len(signals)) >= len(towards)) if signals else None
        )


def _arguments_of(node: Any, operands: list[Any], states: Any, powers: dict[int, tuple[Any, float]]) -> list[Any]:
    """Return what passes zero where this node has a kink.

    The root of a square plus a little is a rounded `abs`, `x / (K + x)` a rounded step, a power of `1 / (K - x)` a
    pole, and `1 / (K + x²)` a window.
    """
    if operands and node.op() in _CLIPS:
        operands = [_unclipped(x, _CLIPS - {node.op()}, states) for x in operands]
    if operands and node.op() in _COMPARISONS | _STEEP:
        return [operands[0] - operands[1] if node.op() in _COMPARISONS else operands[0]]
    if node.is_op(ca.OP_POW) and ca.depends_on(operands[1], states):
        return [operands[1] * ca.log(operands[0])]
    if _is_discriminant_root(node):
        return operands
    if node.is_op(ca.OP_SQRT) and operands[0].is_op(ca.OP_ADD):
        return [x.dep(0) for x in map(operands[0].dep, (0, 1)) if x.is_op(ca.OP_SQ)]
    if (gap := _gap(node, operands, powers)) is not None and ca.depends_on(gap, states):
        return [gap]
    if (node.is_op(ca.OP_DIV) or node.is_op(ca.OP_INV)) and any(map(operands[-1].is_op, (ca.OP_ADD, ca.OP_SUB))):
        terms = [operands[-1].dep(0), operands[-1].dep(1)]
        moving = [x for x in terms if ca.depends_on(x, states)]
        if not moving and operands[-1].is_op(ca.OP_ADD):  # a window of a parameter or of a disturbance
            return [x for x in terms if x.is_op(ca.OP_SQ) and any(y.is_constant() for y in terms)]
        if len(moving) == 1 and operands[-1].is_op(ca.OP_SUB):
            return operands[-1:]
        if len(moving) == 1 and (power := powers[_unscaled(moving[0], states).element_hash()])[1] >= 2:
            return [power[0]]
        return moving if len(moving) == 1 and moving[0].is_symbolic() and ca.depends_on(operands[0], moving[0]) else []
    return operands if node.is_op(ca.OP_HYPOT) else []


def _gap(node: Any, operands: list[Any], powers: dict[int, tuple[Any, float]]) -> Any:
    """Return the difference by whose power a node divides, or None."""
    base = None
    if (node.is_op(ca.OP_DIV) or node.is_op(ca.OP_INV)) and powers[operands[-1].element_hash()][1] > 1:
        base = powers[operands[-1].element_hash()][0]
    elif (node.is_op(ca.OP_POW) or node.is_op(ca.OP_CONSTPOW)) and operands[1].is_constant() and float(operands[1]) < 0:
        base = operands[0]
    return base if base is not None and base.is_op(ca.OP_SUB) else None


def _is_rounding(staircase: Any) -> bool:
    """Say whether its steps are too fine to be events, as those on the root of an algebraic equation are."""
    scaled = staircase.dep(0)
    factors = map(scaled.dep, (0, 1)) if scaled.is_op(ca.OP_MUL) else ()
    return any(x.is_constant() and abs(float(x)) >= _FINE for x in factors)


def _is_discriminant_root(node: Any) -> bool:
    """Say whether a node is `sqrt(b² - ...)`. An equilibrium's root turns sharply where that nearly vanishes."""
    return bool(node.is_op(ca.OP_SQRT) and node.dep(0).is_op(ca.OP_SUB) and node.dep(0).dep(0).is_op(ca.OP_SQ))


def _unscaled(node: Any, states: Any) -> Any:
    """Return a node without the factors and divisors that read no state."""
    while node.op() in _SCALINGS:
        operands = [node.dep(index) for index in range(node.n_dep())]
        moving = [x for x in operands if ca.depends_on(x, states)]
        if len(moving) != 1 or (node.is_op(ca.OP_DIV) and moving[0] is not operands[0]):
            break
        node = moving[0]
    return node


def _unclipped(node: Any, kinds: set[int], states: Any) -> Any:
    """Return what a clip at a fixed level reads. A range's far end has no slope while its near end acts."""
    moving = [x for x in map(node.dep, (0, 1)) if ca.depends_on(x, states)] if any(map(node.is_op, kinds)) else []
    return moving[0] if len(moving) == 1 else node


def _lesser(a: Any, b: Any) -> Any:
    return (a + b + _ROUNDED - ca.sqrt((a - b) ** 2 + _ROUNDED**2)) / 2


def _bottom_up(roots: list[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each node of the expressions once with its operands, and after them."""
    waiting, seen = [(root, False) for root in roots], set()
    while waiting:
        node, ready = waiting.pop()
        if ready:
            yield node, [node.dep(index) for index in range(node.n_dep())]
        elif node.element_hash() not in seen:
            seen.add(node.element_hash())
            waiting += [(node, True), *((node.dep(index), False) for index in range(node.n_dep()))]


def _as_power(node: Any, operands: list[Any], below: list[tuple[Any, float]]) -> tuple[Any, float]:
    """Return a node as a base and an exponent, given its operands as such."""
    if node.is_op(ca.OP_SQ):
        return below[0][0], 2 * below[0][1]
    if node.is_op(ca.OP_MUL) and below[0][0].element_hash() == below[1][0].element_hash():
        return below[0][0], below[0][1] + below[1][1]
    if (node.is_op(ca.OP_POW) or node.is_op(ca.OP_CONSTPOW)) and operands[1].is_constant():
        return below[0][0], below[0][1] * abs(float(operands[1]))
    if node.is_op(ca.OP_POW):  # an exponent that is not a number may be high
        return below[0][0], _HIGH_POWER * below[0][1]
    return node, 1.0
