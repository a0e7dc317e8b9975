"""Arithmetic on linear fractional transformations of named real parameters."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy import linalg

from robustdc._values import Array, finite
from robustdc.errors import InputError
from robustdc.lmi.polytope import powers_of_two

_MAX_CHANNELS = 2000
_RANK = 1e-12


@dataclass(frozen=True, eq=False)
class Fraction:
    """The matrix `d + c delta (I - a delta)^-1 b`, where channel i of `delta` is parameter `owners[i]`."""

    a: Array
    b: Array
    c: Array
    d: Array
    owners: Array

    def reduced(self) -> Fraction:
        """Return the same function without the channels that are never driven or never seen, sorted by parameter."""
        return self._balanced()._driven()._transposed()._driven()._transposed()

    def _transposed(self) -> Fraction:
        return Fraction(self.a.T, self.c.T, self.b.T, self.d.T, self.owners)

    def _balanced(self) -> Fraction:
        n = len(self.a)
        links = np.block([[np.abs(self.a), np.abs(self.b).sum(axis=1)[:, None]], [np.abs(self.c).sum(axis=0), 0.0]])
        scale = powers_of_two(links)
        scale = scale[:n] / scale[n]
        return Fraction(self.a * scale / scale[:, None], self.b / scale[:, None], self.c * scale, self.d, self.owners)

    def _driven(self) -> Fraction:
        """Keep the least subspace, one part for each parameter, that holds `b` and that `a` maps into itself."""
        n = len(self.a)
        basis, owners = np.zeros((n, 0)), np.zeros(0, int)
        for _ in range(n):
            # Entries that are the rounding of a cancellation are dropped; entries that are merely small are kept.
            moved = self.a @ basis
            moved = np.hstack([self.b, moved * (np.abs(moved) > 1e-14 * (np.abs(self.a) @ np.abs(basis)))])
            parts = [(owner, _span(moved * (self.owners == owner)[:, None])) for owner in np.unique(self.owners)]
            if sum(part.shape[1] for _, part in parts) <= len(owners):
                break
            basis = np.hstack([part for _, part in parts])
            owners = np.concatenate([np.full(part.shape[1], owner) for owner, part in parts])
        left = np.linalg.pinv(basis) if basis.size else basis.T
        return Fraction(left @ self.a @ basis, left @ self.b, self.c @ basis, self.d, owners)


def _span(columns: Array) -> Array:
    """Return a basis of the columns' span, whose rank does not depend on the scale of any row or column."""
    rows = np.flatnonzero(columns.any(axis=1))
    if not len(rows):
        return columns[:, :0]
    part = columns[np.ix_(rows, columns.any(axis=0))]
    part = part / np.abs(part).max(axis=0)
    sizes = np.abs(part).max(axis=1, keepdims=True)
    left, singular, _ = np.linalg.svd(part / sizes, full_matrices=False)
    rank = int((singular > _RANK * singular[0]).sum())
    basis = np.zeros((len(columns), rank))
    basis[rows] = np.eye(rank) if rank == len(rows) else sizes * left[:, :rank]
    return basis


class Uncertain:
    """A number that depends on the parameters through sums, products, quotients and whole powers."""

    def __init__(self, fraction: Fraction) -> None:
        if len(fraction.a) > _MAX_CHANNELS:
            raise InputError(f"An entry of the model uses the parameters more than {_MAX_CHANNELS} times.")
        self.fraction = fraction

    @classmethod
    def parameter(cls, owner: int, middle: float, radius: float) -> Uncertain:
        """Return `middle + radius * delta`."""
        a, b, c, d = np.reshape([0.0, 1.0, radius, middle], (4, 1, 1))
        return cls(Fraction(a, b, c, d, np.array([owner])))

    @classmethod
    def of(cls, value: Any) -> Uncertain:
        """Return a number, uncertain or not, as an uncertain one."""
        if isinstance(value, Uncertain):
            return value
        d = np.full((1, 1), finite(value, "Each entry of the model"))
        return cls(Fraction(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), d, np.zeros(0, int)))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        x, y = self.fraction, Uncertain.of(other).fraction
        a, owners = linalg.block_diag(x.a, y.a), np.append(x.owners, y.owners)
        return Uncertain(Fraction(a, np.vstack([x.b, y.b]), np.hstack([x.c, y.c]), x.d + y.d, owners))

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        # Numbers commute, but the reduction can only merge a common factor that all its uses have on one side.
        x, y = sorted((self.fraction, Uncertain.of(other).fraction), key=lambda part: part.owners.min(initial=1 << 30))
        a, owners = np.block([[x.a, x.b @ y.c], [np.zeros((len(y.a), len(x.a))), y.a]]), np.append(x.owners, y.owners)
        return Uncertain(Fraction(a, np.vstack([x.b @ y.d, y.b]), np.hstack([x.c, x.d @ y.c]), x.d @ y.d, owners))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __pos__(self) -> Any:
        return self

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Any) -> Any:
        x = self.fraction
        if not x.d.any():
            raise InputError("The model divides by something that is zero at the middle of the parameters' ranges.")
        return other * Uncertain(Fraction(x.a - x.b @ x.c / x.d, x.b / x.d, -x.c / x.d, 1 / x.d, x.owners))

    def __pow__(self, power: Any) -> Any:
        if not isinstance(power, numbers.Real) or not float(power).is_integer() or abs(float(power)) > 20:
            self._refuse()
        result = Uncertain.of(1.0)
        for _ in range(abs(int(float(power)))):
            result = result * self
        return result if float(power) >= 0 else 1.0 / result

    def _refuse(self, *_: Any) -> NoReturn:
        raise InputError(
            "The model may only add, subtract, multiply and divide its parameters, and raise them to whole powers up "
            "to 20. Make anything else, such as exp(-E / T), a parameter of its own."
        )

    # NumPy looks for the methods named after its functions.
    __float__ = __bool__ = __abs__ = __rpow__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    exp = log = log10 = sqrt = sin = cos = tan = tanh = _refuse


def gather(entries: Array) -> Fraction:
    """Return a matrix of numbers, uncertain or not, as one reduced fraction."""
    parts = [Uncertain.of(entry).fraction.reduced() for entry in entries.ravel()]
    rows, columns = np.divmod(np.arange(entries.size), entries.shape[1])
    a, b, c = (linalg.block_diag(*(getattr(part, name) for part in parts)) for name in "abc")
    if len(a) > _MAX_CHANNELS:
        raise InputError(f"The model uses its parameters more than {_MAX_CHANNELS} times.")
    d = np.array([part.d[0, 0] for part in parts]).reshape(entries.shape)
    b, c = b @ np.eye(entries.shape[1])[columns], np.eye(entries.shape[0])[rows].T @ c
    return Fraction(a, b, c, d, np.concatenate([part.owners for part in parts])).reduced()
