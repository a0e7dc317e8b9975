"""A polytope around a system that is rational in its parameters, as an `UncertainSystem` of `robustdc.ssv` is.

With the others fixed, a parameter that is used once moves the matrices along a straight line, however it enters. So
they stay inside the polytope of the corners. Uses of one parameter that feed each other are taken as independent, which
adds corners that are no members of the system.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import InputError
from robustdc.lmi.polytope import EPS, MAX_VERTICES, Vertex, check_size, read_vertices


def is_fractional(system: Any) -> bool:
    """Say whether a system is given as `M` and the named blocks that close it."""
    return all(hasattr(type(system), name) for name in ("values", "at", "sample"))


class Fractional:
    """The matrix `[[A, B], [C, D]] = nominal + left delta (I - loop delta)^-1 right`.

    Without `channels` the system's own inputs and outputs are cut, for a question of stability.
    """

    def __init__(self, system: Any, channels: bool) -> None:
        if dynamics := [name for name in system.names if name not in system.ranges]:
            raise InputError(
                f'The LMI bounds take real parameters only, and "{dynamics[0]}" is a Dynamics. Use '
                "ssv.worst_case_gain or ssv.stability_margin."
            )
        self._system, (A, B, C, D, self._dt) = system, read_vertices(system.M, "the uncertain system")[0]
        #: The parameter of each channel.
        self.owner = np.repeat(np.arange(len(system.blocks)), [block.repeats for block in system.blocks])
        m, self._order = len(self.owner), len(A)
        if not channels:
            B, C, D = np.pad(B[:, :m], ((0, 0), (0, 1))), np.pad(C[:m], ((0, 1), (0, 0))), np.pad(D[:m, :m], (0, 1))
        self._nominal, self._loop = np.block([[A, B[:, m:]], [C[m:], D[m:, m:]]]), D[:m, :m]
        self._left, self._right = np.vstack([B[:, :m], D[m:, :m]]), np.hstack([C[:m], D[:m, m:]])
        #: How much each parameter's first channel feeds itself, as it does where the nominal value is off centre.
        self._skews = self._loop.diagonal()[np.unique(self.owner, return_index=True)[1]]
        self._coupled = np.abs(self._loop - np.diag(self._skews[self.owner])) > 4 * EPS * np.abs(self._loop)

    @property
    def is_affine(self) -> bool:
        """Whether the matrices are affine in the parameters' values."""
        return bool(len(self.owner) and not self._coupled.any() and np.abs(self._skews).max() < 1)

    def affine_parts(self) -> list[Vertex]:
        """Return the system in the middle of the ranges, and each parameter's effect at the end of its range."""
        terms = [self._left * (self.owner == i) @ self._right / (1 - x**2) for i, x in enumerate(self._skews)]
        middle = self._nominal + sum(skew * term for skew, term in zip(self._skews, terms, strict=True))
        return [self._vertex(matrix) for matrix in (middle, *terms)]

    def affine_values(self, shares: Array) -> dict[str, float]:
        """Return the parameters' values where `affine_parts` are weighted by `shares`."""
        return dict(self._system.values(np.diag(((shares + self._skews) / (1 + self._skews * shares))[self.owner])))

    def corners(self) -> tuple[list[Vertex], dict[int, Any], Array]:
        """Return the corners, the parameters' values at those that are members, and the rounding in the matrices."""
        groups, identity = self._groups(), np.eye(len(self.owner))
        if (count := 2 ** int(groups.max(initial=-1) + 1)) > MAX_VERTICES:
            raise InputError(
                f"The polytope would have {count} vertices; the limit is {MAX_VERTICES}. Use ssv.worst_case_gain."
            )
        check_size(count, self._vertex(self._nominal))
        deltas = np.array(list(itertools.product((-1.0, 1.0), repeat=count.bit_length() - 1)))[:, groups]
        loops = identity - deltas[:, :, None] * self._loop
        # The determinant is affine in each channel, so it is positive throughout if it is at the corners.
        if not ((np.linalg.det(loops) > 0).all() and (np.abs(self._skews[self._together()]) < 1).all()):
            raise InputError("The system divides by zero somewhere in its parameters' ranges, so no polytope holds it.")
        driven = np.linalg.solve(loops, deltas[:, :, None] * self._right)
        seen = np.linalg.solve(loops.mT, self._left.T[None]).mT
        sizes = np.abs(self._nominal) + np.abs(seen) @ np.abs(loops) @ np.abs(driven)
        firsts = np.unique(self.owner, return_index=True)[1][self.owner]
        members = {i: self._system.values(np.diag(x)) for i, x in enumerate(deltas) if (x == x[firsts]).all()}
        vertices = [self._vertex(matrix) for matrix in self._nominal + self._left @ driven]
        return vertices, members, (len(identity) + 1) * EPS * sizes.max(axis=0)

    def _together(self) -> Array:
        """Say for each parameter whether it has several uses, and none of them feeds another."""
        reaches = (
            np.isfinite(scipy.sparse.csgraph.shortest_path(self._coupled)) @ self._coupled
            if len(self.owner)
            else self._coupled
        )
        own = [self.owner == index for index in range(len(self._skews))]
        return np.array([x.sum() > 1 and not reaches[np.ix_(x, x)].any() for x in own], bool)

    def _groups(self) -> Array:
        """Return for each channel the number of the sign that it takes at a corner."""
        return np.cumsum((np.diff(self.owner, prepend=-1) > 0) | ~self._together()[self.owner]) - 1

    def _vertex(self, matrix: Array) -> Vertex:
        n = self._order
        return Vertex(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:], self._dt)
