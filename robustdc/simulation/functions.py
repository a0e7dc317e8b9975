"""Vector functions of (z, d, p) with their Jacobians: exact where traced, by differences where not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError

_FEW = 128

_STEPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
_KINKS = {*_STEPS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_IF_ELSE_ZERO, ca.OP_COPYSIGN}


def evaluate(function: Any, *arguments: Array) -> list[Array]:
    """Call a CasADi function with dense outputs, without the cost of converting its matrices.

    A CasADi matrix of shape (rows, columns) is an array of shape (columns, rows) here. A failed call gives NaN.
    """
    buffer, run = function.buffer()
    inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
    outputs = [np.empty(function.size_out(index)[::-1]) for index in range(function.n_out())]
    for index, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(index, array.reshape(-1).data)
    for index, array in enumerate(outputs):
        if array.size:
            buffer.set_res(index, array.reshape(-1).data)
    run()
    if buffer.ret():
        for array in outputs:
            array.fill(np.nan)
    return outputs


class _Wired:
    """A CasADi function that cannot fail, with its arrays attached once. Each call overwrites the flat outputs."""

    def __init__(self, function: Any) -> None:
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.numel_in(i)) for i in range(function.n_in())]
        self._outputs = [np.zeros(function.numel_out(i)) for i in range(function.n_out())]
        for attach, arrays in ((self._buffer.set_arg, self._inputs), (self._buffer.set_res, self._outputs)):
            for index in (index for index, array in enumerate(arrays) if array.size):
                attach(index, arrays[index].data)

    def __call__(self, *arguments: Array) -> list[Array]:
        for array, argument in zip(self._inputs, arguments, strict=False):
            array[:] = argument
        self._run()
        return self._outputs


def chunks(count: int) -> list[slice]:
    """Cut `count` items into powers of two, so that a few mapped functions serve every length."""
    pieces, first = [], 0
    while first < count:
        size = 1 << min((count - first).bit_length() - 1, 10)
        pieces.append(slice(first, first + size))
        first += size
    return pieces


class Traced:
    """A function whose expression is known."""

    def __init__(self, arguments: Sequence[Any], value: Any) -> None:
        self.function = ca.Function("value", arguments, [value], {"cse": True})
        self.is_zero = bool(value.is_zero())
        self._arguments = arguments
        self._maps: dict[int, Any] = {}
        self._jacobian_maps: dict[int, Any] = {}

    @property
    def nonsmooth(self) -> bool:
        """Whether some operation in it has no derivative somewhere."""
        return any(self.function.instruction_id(k) in _KINKS for k in range(self.function.n_instructions()))

    @property
    def affine(self) -> bool:
        """Whether it is a constant plus a linear function of `z` and `d`."""
        moving = ca.vertcat(*self._arguments[:2])
        return not self.nonsmooth and not ca.depends_on(ca.jacobian(self.function(*self._arguments), moving), moving)

    @cached_property
    def reads_disturbances(self) -> bool:
        """Whether it depends on `d` anywhere, even if it has no slope by it."""
        return bool(ca.depends_on(self.function(*self._arguments), self._arguments[1]))

    @cached_property
    def affine_in_disturbances(self) -> bool:
        """Whether it is so in each disturbance alone, whatever the states."""
        d = self._arguments[1]
        slopes = ca.jacobian(self.function(*self._arguments), d)
        return not (any(ca.depends_on(slopes[:, x], d[x]) for x in range(d.numel())) or self._steps_with_disturbances())

    def _steps_with_disturbances(self) -> bool:
        """Say whether an operation that jumps reads `d`. It has no slope to show that."""
        function, reading = self.function, dict[int, bool]()
        for k in range(function.n_instructions() if self.nonsmooth else 0):
            kind, operands = function.instruction_id(k), function.instruction_input(k)
            reads = operands[0] == 1 if kind == ca.OP_INPUT else any(map(reading.get, operands))
            if reads and kind in _STEPS:
                return True
            if kind != ca.OP_OUTPUT:
                reading |= dict.fromkeys(function.instruction_output(k), reads)
        return False

    def clipped(self, matrix: Array) -> Traced:
        """Return the parts above zero of `matrix` times this function, to whose values a one is appended."""
        values = ca.vertcat(self.function(*self._arguments), 1)
        return Traced(self._arguments, ca.fmax(ca.mtimes(ca.sparsify(ca.DM(matrix)), values), 0))

    @cached_property
    def _alone(self) -> _Wired:
        return _Wired(self.function)

    @cached_property
    def _with_jacobian(self) -> _Wired:
        return _Wired(self._jacobian)

    @cached_property
    def _jacobian(self) -> Any:
        z, d, _ = self._arguments
        value = self.function(*self._arguments)
        jacobian = ca.densify(ca.jacobian(value, ca.vertcat(z, d)).T)
        return ca.Function("jacobian", self._arguments, [value, jacobian])

    @cached_property
    def _by_parameters(self) -> _Wired:
        jacobian = ca.densify(ca.jacobian(self.function(*self._arguments), self._arguments[2]).T)
        return _Wired(ca.Function("by_parameters", self._arguments, [jacobian]))

    def by_parameters(self, z: Array, d: Array, p: Array) -> Array:
        """Return the Jacobian with respect to `p`."""
        return self._by_parameters(z, d, p)[0].reshape(self.function.numel_out(0), len(p)).copy()

    def __call__(self, z: Array, d: Array, p: Array) -> Array:
        return self._alone(z, d, p)[0].copy()

    def many(self, z: Array, d: Array, p: Array) -> Array:
        """Return the values for each row of `z` and `d`."""
        values, count = [], len(z)
        if count < _FEW:  # one call on some spare rows is quicker than several
            padded = np.arange(1 << (count - 1).bit_length()).clip(max=count - 1)
            z, d = z[padded], d[padded]
        for piece in chunks(len(z)):
            size = piece.stop - piece.start
            if size not in self._maps:
                self._maps[size] = self.function.map(size, [False, False, True], [False])
            values.append(evaluate(self._maps[size], z[piece], d[piece], p)[0])
        return np.concatenate(values)[:count]

    def linearise(self, z: Array, d: Array, p: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the value and its Jacobian with respect to `z` and `d`, side by side."""
        value, jacobian = self._with_jacobian(z, d, p)
        return value.copy(), jacobian.reshape(len(value), len(z) + len(d)).copy()

    def linearise_many(self, z: Array, d: Array, p: Array, sizes: Array) -> tuple[Array, Array]:
        """Return `linearise` for each row of `z`, `d` and `p`."""
        count, rows = len(z), self.function.numel_out(0)
        if count not in self._jacobian_maps:
            self._jacobian_maps[count] = self._jacobian.map(count)
        values, jacobians = evaluate(self._jacobian_maps[count], z, d, p)
        return values.reshape(count, rows), jacobians.reshape(count, rows, z.shape[1] + d.shape[1])


class Plain:
    """A function that can only be called on numbers."""

    reads_disturbances = True  # for all that is known

    def __init__(self, function: Callable[[Array, Array, Array], Sequence[Any]], size: int) -> None:
        self._function, self.size = function, size

    def __call__(self, z: Array, d: Array, p: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.unguarded(z, d, p)

    def unguarded(self, z: Array, d: Array, p: Array) -> Array:
        """Return the value, for a caller that has silenced NumPy's warnings around its own loop."""
        try:
            return np.array(self._function(z, d, p), dtype=float)
        except ModelError as error:
            # Leaving the domain of math.sqrt or math.log is what NaN is on the traced path.
            if is_domain_error(error.__cause__):
                return np.full(self.size, np.nan)
            raise

    def many(self, z: Array, d: Array, p: Array) -> Array:
        """Return the values for each row of `z` and `d`."""
        with np.errstate(all="ignore"):
            return np.array([self.unguarded(*row, p) for row in zip(z, d, strict=True)])

    def linearise(self, z: Array, d: Array, p: Array, sizes: Array) -> tuple[Array, Array]:
        """Return the value and its Jacobian with respect to `z` and `d`, by central differences.

        `sizes` are the typical magnitudes of `z` and `d`, which set the steps.
        """
        point, count = np.concatenate([z, d]), len(z)
        steps = np.diag(4e-6 * np.maximum(np.abs(point), sizes))
        ahead, behind = point + steps, point - steps
        points = np.vstack([point, ahead, behind])
        values = self.many(points[:, :count], points[:, count:], p)
        return values[0], np.subtract(*np.split(values[1:], 2)).T / np.diag(ahead - behind)

    def linearise_many(self, z: Array, d: Array, p: Array, sizes: Array) -> tuple[Array, Array]:
        """Return `linearise` for each row of `z`, `d` and `p`, and NaN where `z` is."""
        values, jacobians = (np.full((len(z), self.size, *x), np.nan) for x in ((), (len(sizes),)))
        for index in np.flatnonzero(np.isfinite(z).all(axis=1)):
            values[index], jacobians[index] = self.linearise(z[index], d[index], p[index], sizes)
        return values, jacobians

    def rough_jacobian(self, z: Array, d: Array, p: Array, sizes: Array) -> Array:
        """Return the first `len(sizes)` columns of the Jacobian, by forward differences."""
        point, count = np.concatenate([z, d]), len(sizes)
        steps = 1e-7 * np.maximum(np.abs(point[:count]), sizes)
        points = np.vstack([point, point + steps[:, None] * np.eye(count, len(point))])
        values = self.many(points[:, : len(z)], points[:, len(z) :], p)
        return np.asarray((values[1:] - values[0]).T / np.diag(points[1:] - point))


def is_domain_error(error: BaseException | None) -> bool:
    """Say whether an error is that of arithmetic or of a `math` function outside its domain."""
    wordings = "math domain error", "expected a "  # it changed in Python 3.14
    return isinstance(error, ArithmeticError) or (isinstance(error, ValueError) and str(error).startswith(wordings))


Function = Traced | Plain
