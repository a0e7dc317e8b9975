"""Polytopes of state-space systems, and the reading of them."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from robustdc._values import Array, finite, frozen_array, whole
from robustdc.errors import InputError
from robustdc.lmi.hidden_modes import without_common_factors, without_copied_poles

MAX_VERTICES, MAX_STATES = 4096, 500
#: The most numbers in all the vertices together.
MAX_ENTRIES = 20_000_000
#: Squares and products of larger entries would overflow.
MAX_MAGNITUDE = 1e60
#: The conic solvers have been seen to lose their accuracy from about ten times this ratio of rates.
_STIFF = 1e3
EPS = float(np.finfo(float).eps)
#: Up to this size a matrix is balanced as quickly without `scipy.linalg`, whose import takes a fifth of a small design.
_FEW_STATES = 8


class Vertex(NamedTuple):
    """A state-space system as plain arrays; `dt` is zero in continuous time."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float


@dataclass(frozen=True, eq=False)
class Polytope:
    """Vertices stacked on the first axis, balanced and scaled, in a form that serves both time bases.

    In discrete time the state moves by `step * (A x + B d)` each sample; in continuous time `step` is zero.
    The user's system has `gain` times this one's gain, and the states `inverse(to_balanced) @ x`.
    `blur` bounds the rounding in each entry of `[[A, B], [C, D]]`. It can move a pole off the stability boundary, so
    every check must hold for all systems that close.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    step: float
    rate: float
    gain: float
    to_balanced: Array
    blur: Array

    @property
    def order(self) -> int:
        """The number of states."""
        return int(self.A.shape[1])

    def change(self, P: Array) -> Array:
        """Return the quadratic form in (x, d) for the rate of change of `x'Px`, at each vertex."""
        n, motion = self.order, np.concatenate([self.A, self.B], axis=2)
        half = self.step / 2 * motion.mT @ P @ motion
        half[:, :n] += P @ motion
        return np.asarray(half + half.mT)

    def doubt(self, P: Array) -> Array:
        """Bound the error in each entry of `change(P)`."""
        n, motion = self.order, np.abs(np.concatenate([self.A, self.B], axis=2))
        half = self.step * (motion + self.blur[:n]).mT @ np.abs(P) @ self.blur[:n]
        half[:, :n] += np.abs(P) @ self.blur[:n]
        return np.asarray(half + half.mT)

    def lyapunov_matrix(self, P: Array) -> Array:
        """Return `P` in the user's coordinates."""
        P = self.to_balanced.T @ P @ self.to_balanced
        return np.asarray((P + P.mT) / 2)

    def is_stable(self) -> bool:
        """Say whether a polytope of one system is stable by more than its blur."""
        poles, n = self.poles[0], self.order
        turns = 1j * np.abs(np.angle(1 + self.step * poles) if self.step else poles.imag)
        nearest = np.expm1(turns) / self.step if self.step else turns
        return self.decay() > 0 and stays_regular(self.A[0], nearest, self.blur[:n, :n])

    def is_stiff(self) -> bool:
        """Say whether its rates, or the weights of its states, are spread too widely to rely on a conic solver."""
        weights = np.abs(self.B).max(axis=(0, 2)) * np.abs(self.C).max(axis=(0, 1))
        return bool(np.abs(self.A).max() > _STIFF * self.decay() or weights.max() > _STIFF**2 * weights.min())

    def decay(self) -> float:
        """Return the fastest rate at which `x'Px` could decay at every vertex; not positive if one is unstable."""
        return float(self.decays.min())

    @cached_property
    def decays(self) -> Array:
        """The `decay` of each vertex."""
        return np.asarray((-2 * self.poles.real - self.step * np.abs(self.poles) ** 2).min(axis=1))

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues of each vertex."""
        return np.linalg.eigvals(self.A)


def stays_regular(A: Array, points: Array, blur: Array) -> bool:
    """Say whether no matrix within `blur` of `A`, entry by entry, can have a pole at one of the `points`.

    The computed poles of a matrix that is far from normal can lie well inside the stability boundary when the true
    ones are on it, so this is asked of the boundary's points nearest to them.
    """
    for point in np.unique(points):
        try:
            growth = np.abs(np.linalg.inv(point * np.eye(len(A)) - A)) @ (blur + 8 * EPS * abs(point) * np.eye(len(A)))
            if not (growth.sum(axis=1).max() < 1 or np.abs(np.linalg.eigvals(growth)).max() < 1):
                return False
        except np.linalg.LinAlgError:
            return False
    return True


def read_sample_time(dt: Any) -> float:
    """Return zero for continuous time, or the sample time."""
    if finite(dt, "dt") < 0:
        raise InputError(f"dt must be zero or a sample time, not {dt!r}.")
    return float(dt)


def check_magnitude(matrix: Array, what: str) -> None:
    """Refuse entries too large to compute with."""
    if (largest := np.abs(matrix).max(initial=0.0)) > MAX_MAGNITUDE:
        raise InputError(f"{what} has an entry of size {largest:.3g}; the limit is {MAX_MAGNITUDE:g}. Use other units.")


def check_size(count: int, vertex: Vertex) -> None:
    """Refuse `count` systems like `vertex` if they would not fit in memory."""
    states = whole(len(vertex.A), "The number of states", least=0, most=MAX_STATES)
    entries = count * (states + max(vertex.D.shape)) ** 2
    whole(entries, "The number of vertices times the square of states plus channels", least=0, most=MAX_ENTRIES)


def read_vertices(systems: Any, what: str = "") -> list[Vertex]:
    """Return one python-control system, or a list of them, as checked arrays. `what` names it in an error."""
    listed = list(systems) if isinstance(systems, list | tuple) and not isinstance(systems, Vertex) else [systems]
    if not 0 < len(listed) <= MAX_VERTICES:
        raise InputError(f"A polytope needs from 1 to {MAX_VERTICES} vertices, not {len(listed)}.")
    vertices = []
    for index, system in enumerate(listed):
        vertices.append(_read(system, what or f"vertex {index}"))
        check_size(len(listed), vertices[-1])
    for index, vertex in enumerate(vertices):
        if (vertex.B.shape, vertex.C.shape) != (vertices[0].B.shape, vertices[0].C.shape):
            raise InputError(f"Vertex {index} has other numbers of states, inputs or outputs than vertex 0.")
        if vertex.dt != vertices[0].dt:
            raise InputError(
                f"Mixed time bases: vertex {index} has dt = {vertex.dt}, and vertex 0 has {vertices[0].dt}."
            )
    return vertices


def _read(system: Any, what: str) -> Vertex:
    if not (hasattr(system, "A") and hasattr(system, "dt")):
        import control

        if not isinstance(system, control.TransferFunction):
            raise InputError(f"{what} must be a linear python-control system, not {type(system).__name__}.")
        system = realise(system, cancel=True)
    A, B, C, D = (frozen_array(getattr(system, name), f"{name} of {what}", 2) for name in "ABCD")
    if A.shape != (len(B), len(B)) or C.shape[1] != len(A) or D.shape != (len(C), B.shape[1]):
        raise InputError(f"The matrices of {what} do not fit: A {A.shape}, B {B.shape}, C {C.shape}, D {D.shape}.")
    if not D.size:
        raise InputError(f"{what} needs at least one input and one output.")
    for name, matrix in zip("ABCD", (A, B, C, D), strict=True):
        check_magnitude(matrix, f"{name} of {what}")
    return Vertex(A, B, C, D, float(system.dt or 0))


def realise(transfer: Any, cancel: bool = False) -> Vertex:
    """Return a python-control transfer function with one companion form for each entry.

    `control.ss` needs Slycot for several channels, and without it drops small numerator coefficients as if zero.
    With `cancel`, unstable modes that the transfer function does not show are left out.
    """
    D, parts = np.zeros((transfer.noutputs, transfer.ninputs)), []
    states = sum(len(bottom) - 1 for row in transfer.den for bottom in row)
    whole(states, "The number of poles in all entries of the transfer function", least=0, most=10 * MAX_STATES)
    for row, column in np.ndindex(D.shape):
        top, bottom = (np.trim_zeros(np.array(x[row][column], float), "f") for x in (transfer.num, transfer.den))
        if cancel and len(bottom) <= MAX_STATES + 1:
            top, bottom = without_common_factors(top, bottom, bool(transfer.dt))
        n = len(bottom) - 1
        if len(top) > n + 1:
            raise InputError("The transfer function is improper: its numerator has the higher degree.")
        top, bottom = np.append(np.zeros(n + 1 - len(top)), top) / bottom[0], bottom / bottom[0]
        A, B, C = np.eye(n, k=-1), np.zeros((n, D.shape[1])), np.zeros((len(D), n))
        A[:1], B[:1, column], C[row], D[row, column] = -bottom[1:], 1, top[1:] - top[0] * bottom[1:], top[0]
        parts.append((A, B, C))
    As, Bs, Cs = zip(*parts, strict=True)
    A, B, C = scipy.linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)
    if cancel and D.size > 1 and len(A) <= MAX_STATES and all(np.isfinite(x).all() for x in (A, B, C)):
        A, B, C = without_copied_poles(A, B, C, bool(transfer.dt))
    return Vertex(A, B, C, D, float(transfer.dt or 0))


def powers_of_two(A: Array) -> Array:
    """Return the `scale` for which `A * scale / scale[:, None]` has rows and columns of like size."""
    if len(A) <= _FEW_STATES and not np.iscomplexobj(A):
        rows = A.tolist()
        if all(x == 0 or 1e-60 < abs(x) < 1e60 for row in rows for x in row):
            return np.array(_balancing_scales(rows))
    with np.errstate(all="ignore"):  # SciPy also casts the scales to integers, which overflows harmlessly
        return np.asarray(scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0])


def _balancing_scales(rows: list[list[float]]) -> list[float]:
    """Return the scales of Parlett and Reinsch (1969), with the norms and the stopping rule that LAPACK has."""
    scales, settled = [1.0] * len(rows), False
    while not settled:
        settled = True
        for i, row in enumerate(rows):
            down, across, factor = math.hypot(*[other[i] for other in rows]), math.hypot(*row), 1.0
            if not (down and across):
                continue
            while down * factor < across / factor / 2:
                factor *= 2
            while down * factor / 2 >= across / factor:
                factor /= 2
            if down * factor + across / factor < 0.95 * (down + across):
                scales[i], settled = scales[i] * factor, False
                row[:] = [x / factor for x in row]
                for other in rows:
                    other[i] *= factor
    return scales


def gramian(A: Array, load: Array, step: float) -> Array:
    """Solve `A X + X A' + step A X A' + load = 0`."""
    with warnings.catch_warnings(action="ignore"):  # these only shape the problem; no claim rests on them
        if step:  # the bilinear transform, written so that poles near one lose no digits
            shift = np.linalg.inv(np.eye(len(A)) + step / 2 * A)
            A, load = shift @ A, shift @ load @ shift.T
        X = scipy.linalg.solve_continuous_lyapunov(A, -load)
    return np.asarray((X + X.T) / 2)
