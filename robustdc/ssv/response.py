"""A frequency response in continuous time, and the frequencies at which a scaling can stop holding."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import linalg

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.lmi.polytope import Vertex, read_vertices
from robustdc.ssv.blocks import Structure
from robustdc.ssv.climbing import Family
from robustdc.ssv.scalings import Proof, adjoint, form


def read_system(system: Any) -> Vertex:
    """Return one python-control system as checked arrays."""
    if isinstance(system, list | tuple) and not isinstance(system, Vertex):
        if system and all(hasattr(item, "dt") for item in system):
            read_vertices(system)  # names mixed time bases
        raise InputError("system must be one python-control system, not a list. For a constant matrix use mu.")
    return read_vertices(system, "system")[0]


class Response:
    """A system in the square layout of a structure.

    A discrete system is taken to continuous time by the bilinear map, which carries the unit circle exactly onto the
    imaginary axis. `omega` is a frequency on that axis, from zero to infinity; `public` gives the caller's frequency.
    """

    def __init__(self, system: Vertex, structure: Structure) -> None:
        structure.check_fit(system.D.shape, "the system")
        A, n = system.A, len(system.A)
        self.structure, self.dt, self.D = structure, system.dt, structure.padded(system.D).real
        B, C = np.zeros((n, structure.size)), np.zeros((structure.size, n))
        B[:, structure.inputs], C[structure.outputs] = system.B, system.C
        if n:
            scale = linalg.matrix_balance(A, permute=False, separate=True)[1][0]
            A, B, C = A * scale / scale[:, None], B / scale[:, None], C * scale
        poles = np.linalg.eigvals(A)
        # A pole within rounding of the boundary cannot be told from one on it.
        if self.dt:
            self.stable = bool((np.abs(poles) < 1 - 1e-14).all())
        else:
            self.stable = bool((poles.real < -1e-14 * np.abs(poles) - 2e-16 * np.abs(poles).max(initial=0)).all())
        if self.dt and self.stable:
            inverse = np.linalg.inv(A + np.eye(n))
            A, B, C, self.D = inverse @ (A - np.eye(n)), inverse @ B, 2 * C @ inverse, self.D - C @ inverse @ B
            poles = (poles - 1) / (poles + 1)
        self.A, self.B, self.C, self.poles = A, B, C, poles

    def public(self, omega: float) -> float:
        """Return the caller's frequency, in radians per unit of time."""
        return 2 * math.atan(omega) / self.dt if self.dt else float(omega)

    def private(self, frequency: float) -> float:
        """Undo `public`."""
        if not self.dt:
            return frequency
        return math.inf if frequency * self.dt >= math.pi * (1 - 1e-15) else math.tan(frequency * self.dt / 2)

    def __call__(self, omegas: Any) -> Array:
        """Return the response at each frequency, as a stack."""
        omegas = np.atleast_1d(omegas)
        finite, stack = np.isfinite(omegas), np.repeat(self.D[None] + 0j, len(omegas), axis=0)
        stack[finite] += self.C @ np.linalg.solve(self._pencil(omegas[finite, None, None]), self.B[None])
        return stack

    def _pencil(self, omega: Any) -> Array:
        return np.asarray(1j * omega * np.eye(len(self.A)) - self.A)

    def width(self, omega: float) -> float:
        """Return a span of frequency over which the response changes by about its own size."""
        return float(np.abs(1j * omega - self.poles).min(initial=omega))

    def landmarks(self) -> Array:
        """Return frequencies that show the response's main features: a coarse grid, and each resonance."""
        if not len(self.poles):
            return np.zeros(1)
        low, high = np.abs(self.poles).min() / 3, np.abs(self.poles).max() * 3
        ringing = self.poles[self.poles.imag > -self.poles.real]
        grid = np.geomspace(low, high, 3 + int(2 * math.log10(high / low)))
        return np.unique(np.concatenate([[0, math.inf], grid, ringing.imag, ringing.imag - ringing.real]))

    def near(self, omega: float) -> tuple[Family, float]:
        """Return the response as a function of a shift from `omega`, and the frequency in one unit of shift."""
        unit = min(self.width(omega), omega / 3.5)

        def member(shift: float) -> tuple[Array, Array]:
            inverse = np.linalg.inv(self._pencil(omega + unit * shift))
            seen, driven = self.C @ inverse, inverse @ self.B
            return self.C @ driven + self.D, -1j * unit * seen @ driven

        return member, unit

    def crossings(self, omega: float, proof: Proof, level: float) -> Array:
        """Return frequencies that include each one at which the proof's inequality at `level` is singular.

        They are the eigenvalues of a Hamiltonian matrix, written in the variable `1 / (frequency - omega)` so that
        the crossings nearest to `omega` are the most accurate. Every eigenvalue is kept, real or not: there is no
        threshold by which a crossing could be lost. The inequality must hold strictly at `omega`.
        """
        inverse: Array = np.linalg.inv(self._pencil(omega)) if math.isfinite(omega) else np.eye(len(self.A))
        A, B, C = -1j * (inverse if math.isfinite(omega) else self.A), inverse @ self.B, -1j * self.C @ inverse
        M, D, G = self(omega)[0], proof.D, proof.G
        room = self.structure.weights(level**2)[:, None] * D - form(M, D, G)
        scale = 1 / np.sqrt(np.abs(room.diagonal()))
        room, B, S = room * scale * scale[:, None], B * scale, adjoint(C) @ (D @ M - 1j * G) * scale
        by_s, by_b = np.linalg.solve(room, adjoint(S)), np.linalg.solve(room, adjoint(B))
        top = A + B @ by_s
        values = np.linalg.eigvals(np.block([[top, B @ by_b], [adjoint(C) @ D @ C + S @ by_s, adjoint(top)]]))
        if math.isinf(omega):
            return np.asarray(values.real)
        return np.asarray(omega + (1 / values[np.abs(values) > 1e-300]).real)
