"""Polytopes of state-space systems: reading, balancing and scaling."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from robustdc._values import Array, frozen_array
from robustdc.errors import InputError

MAX_VERTICES = 4096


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
    """

    A: Array
    B: Array
    C: Array
    D: Array
    step: float
    rate: float
    gain: float
    to_balanced: Array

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

    def lyapunov_matrix(self, P: Array) -> Array:
        """Return `P` in the user's coordinates."""
        P = self.to_balanced.T @ P @ self.to_balanced
        return np.asarray((P + P.mT) / 2)

    def decay(self) -> float:
        """Return the fastest rate at which `x'Px` could decay at every vertex; not positive if one is unstable."""
        poles = np.linalg.eigvals(self.A)
        return float((-2 * poles.real - self.step * np.abs(poles) ** 2).min())


def read_vertices(systems: Any, what: str = "") -> list[Vertex]:
    """Return one python-control system, or a list of them, as checked arrays. `what` names it in an error."""
    listed = list(systems) if isinstance(systems, list | tuple) and not isinstance(systems, Vertex) else [systems]
    if not 0 < len(listed) <= MAX_VERTICES:
        raise InputError(f"A polytope needs from 1 to {MAX_VERTICES} vertices, not {len(listed)}.")
    vertices = [_read(system, what or f"vertex {index}") for index, system in enumerate(listed)]
    for index, vertex in enumerate(vertices):
        if (vertex.B.shape, vertex.C.shape) != (vertices[0].B.shape, vertices[0].C.shape):
            raise InputError(f"Vertex {index} has other numbers of states, inputs or outputs than vertex 0.")
        if vertex.dt != vertices[0].dt:
            raise InputError(
                f"Mixed time bases: vertex {index} has dt = {vertex.dt}, and vertex 0 has {vertices[0].dt}."
            )
    return vertices


def _read(system: Any, what: str) -> Vertex:
    if not hasattr(system, "A"):
        import control

        if not isinstance(system, control.TransferFunction):
            raise InputError(f"{what} must be a linear python-control system, not {type(system).__name__}.")
        system = realise(system)
    A, B, C, D = (frozen_array(getattr(system, name), f"{name} of {what}", 2) for name in "ABCD")
    if A.shape != (len(B), len(B)) or C.shape[1] != len(A) or D.shape != (len(C), B.shape[1]):
        raise InputError(f"The matrices of {what} do not fit: A {A.shape}, B {B.shape}, C {C.shape}, D {D.shape}.")
    return Vertex(A, B, C, D, float(system.dt or 0))


def realise(transfer: Any) -> Vertex:
    """Return a python-control transfer function with one companion form for each entry.

    `control.ss` needs Slycot for several channels, and without it drops small numerator coefficients as if zero.
    """
    D, parts = np.zeros((transfer.noutputs, transfer.ninputs)), []
    for row, column in np.ndindex(D.shape):
        top, bottom = (np.trim_zeros(np.array(x[row][column], float), "f") for x in (transfer.num, transfer.den))
        n = len(bottom) - 1
        if len(top) > n + 1:
            raise InputError("The transfer function is improper: its numerator has the higher degree.")
        top, bottom = np.append(np.zeros(n + 1 - len(top)), top) / bottom[0], bottom / bottom[0]
        A, B, C = np.eye(n, k=-1), np.zeros((n, D.shape[1])), np.zeros((len(D), n))
        A[:1], B[:1, column], C[row], D[row, column] = -bottom[1:], 1, top[1:] - top[0] * bottom[1:], top[0]
        parts.append((A, B, C))
    As, Bs, Cs = zip(*parts, strict=True)
    return Vertex(linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D, float(transfer.dt or 0))


def balance(vertices: list[Vertex]) -> Polytope:
    """Scale time and gain to about one, and change to the balanced coordinates of the mean system."""
    A, B, C, D = (np.stack([vertex[index] for vertex in vertices]) for index in range(4))
    n, discrete = A.shape[1], bool(vertices[0].dt)
    if not n:
        return Polytope(A, B, C, D, 0.0, 1.0, 1.0, np.eye(0))
    A = A - discrete * np.eye(n)
    speeds = np.abs(np.linalg.eigvals(A))
    rate = float(np.sqrt(speeds.min() * speeds.max())) or 1.0
    A, B, step = A / rate, B / rate, rate * discrete
    # First by powers of two, which is exact, with the inputs and outputs closing the loop around one-way couplings.
    links = np.zeros((n + 1, n + 1))
    links[:n, :n] = np.abs(A).max(axis=0) * (1 - np.eye(n))
    links[:n, n], links[n, :n] = np.abs(B).max(axis=(0, 2)), np.abs(C).max(axis=(0, 1))
    with np.errstate(all="ignore"):
        through = np.abs(C @ np.linalg.pinv(A, rtol=1e-300) @ B).max() or links[:n, n] @ links[n, :n] or 1.0
        links[n] /= through
        scale = linalg.matrix_balance(links, permute=False, separate=True)[1][0]
    scale = scale[:n] / scale[n]
    A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
    plain = Polytope(A, B, C, D, step, rate, 1.0, np.diag(1 / scale))
    if not plain.decay() > 0:
        return plain
    # Gramians of the vertex nearest the mean. A floor keeps states that are not driven, or not seen, in scale.
    centre = A[np.argmin(np.abs(A - A.mean(axis=0)).sum(axis=(1, 2)))]
    reach, sight = (
        _gramian_root(centre, (B @ B.mT).mean(axis=0), step),
        _gramian_root(centre.T, (C.mT @ C).mean(axis=0), step),
    )
    left, hankel, right = np.linalg.svd(sight.T @ reach)
    gain = float(max(hankel[0], np.abs(D).max()))
    weights = np.sqrt(hankel * gain)
    into, back = (left / weights).T @ sight.T, reach @ right.T * (gain / weights)
    return Polytope(into @ A @ back, into @ B, C @ back / gain, D / gain, step, rate, gain, into / scale)


def gramian(A: Array, load: Array, step: float) -> Array:
    """Solve `A X + X A' + step A X A' + load = 0`."""
    with warnings.catch_warnings(action="ignore"):  # these only shape the problem; no claim rests on them
        if step:  # the bilinear transform, written so that poles near one lose no digits
            shift = np.linalg.inv(np.eye(len(A)) + step / 2 * A)
            A, load = shift @ A, shift @ load @ shift.T
        X = linalg.solve_continuous_lyapunov(A, -load)
    return np.asarray((X + X.T) / 2)


def _gramian_root(A: Array, load: Array, step: float) -> Array:
    values, vectors = np.linalg.eigh(gramian(A, load + 1e-8 * (np.trace(load) or 1.0) * np.eye(len(A)), step))
    return np.asarray(vectors * np.sqrt(np.maximum(values, 1e-12 * np.abs(values).max())))
