"""Orthonormal filters with given poles: the generalised Laguerre and Kautz basis.

A model is linear in its weights on these filters, and they stay well conditioned where the coefficients of a
polynomial do not: at high order and with poles near one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustdc._values import Array

_EDGE = 14.0  # of the free coordinates; beyond it tanh rounds towards one


@dataclass(frozen=True)
class Basis:
    """A chain of all-pass sections, each given by its one or two reflection coefficients, which lie in (-1, 1)."""

    sections: tuple[tuple[float, ...], ...]

    @classmethod
    def from_coordinates(cls, x: Array, radius: float) -> Basis:
        """Return the basis at unconstrained coordinates `x`. Its poles lie within `radius`."""
        k = np.tanh(np.clip(x, -_EDGE, _EDGE)).tolist()
        sections: list[tuple[float, ...]] = [
            (k1 * (1 + k2) * radius / (1 + k2 * radius**2), k2 * radius**2)
            for k1, k2 in zip(k[::2], k[1::2], strict=False)
        ]
        return cls((*sections, *([(k[-1] * radius,)] if len(k) % 2 else [])))

    @property
    def order(self) -> int:
        return sum(map(len, self.sections))

    @property
    def poles(self) -> Array:
        return np.concatenate([np.roots(_denominator(section)) for section in self.sections])

    def doubled(self) -> Basis:
        """Return the basis with each pole twice, which also spans the effect of a small shift of the poles."""
        return Basis(2 * self.sections)

    def filter(self, signals: Array) -> Array:
        """Return the responses from rest to signals shaped (channels, samples), as (channels, order, samples)."""
        from scipy.signal import lfilter  # slow to import

        responses = []
        for section in self.sections:
            inner = lfilter([1.0], _denominator(section), signals)
            last, k = _shifted(inner), section[0]
            if len(section) == 1:
                responses.append(math.sqrt(1 - k**2) * inner)
                signals = k * inner + last
            else:
                scale = math.sqrt(1 - section[1] ** 2)
                responses += [scale * (inner + k * last), scale * math.sqrt(1 - k**2) * last]
                signals = section[1] * inner + k * (1 + section[1]) * last + _shifted(last)
        return np.stack(responses, axis=1)

    def matrices(self) -> tuple[Array, Array]:
        """Return `A` and a flat `b` such that the filters' responses to a pulse are `A^k b`."""
        A, b, c, d, first = np.zeros((self.order, self.order)), np.zeros(self.order), np.zeros(self.order), 1.0, 0
        for section in self.sections:
            k, s, own = section[0], math.sqrt(1 - section[0] ** 2), slice(first, first + len(section))
            if len(section) == 1:
                block, into, out = [[-k]], [s], [s]
            else:
                k2, s2 = section[1], math.sqrt(1 - section[1] ** 2)
                block, into, out = [[-k * k2, -s * k2], [s, -k]], [s2, 0.0], [s2 * k, s2 * s]
            A[own] = np.outer(into, c)
            A[own, own], b[own] = block, d * np.array(into)
            c, d, first = c * section[-1], d * section[-1], own.stop
            c[own] = out
        return A, b


def coordinates(poles: Array, radius: float) -> Array:
    """Invert `Basis.from_coordinates` for poles in conjugate pairs; those beyond `radius` are drawn in."""
    scaled = poles / np.maximum(radius, np.abs(poles) * (1 + 1e-6))
    real = np.sort(scaled[scaled.imag == 0].real)
    half = len(real) // 2  # slow poles are paired with fast ones, which keeps each section well conditioned
    pairs = [(p, p.conjugate()) for p in scaled[scaled.imag > 0]] + [(real[i], real[-1 - i]) for i in range(half)]
    k = [x for p, q in pairs for x in (-(p + q).real / (1 + (p * q).real), (p * q).real)]
    return np.arctanh(np.clip(k + [-real[half] for _ in range(len(real) % 2)], -1 + 1e-12, 1 - 1e-12))


def _denominator(section: tuple[float, ...]) -> list[float]:
    return [1.0, section[0]] if len(section) == 1 else [1.0, section[0] * (1 + section[1]), section[1]]


def _shifted(signals: Array) -> Array:
    return np.concatenate([np.zeros((len(signals), 1)), signals[:, :-1]], axis=1)
