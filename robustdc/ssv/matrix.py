"""Mu and skewed mu of a constant matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustdc._values import Array, whole
from robustdc.ssv.balancing import balance
from robustdc.ssv.blocks import BlockStructure, read_blocks, read_matrix
from robustdc.ssv.lower import Perturbation, lower_bound
from robustdc.ssv.scalings import Scalings
from robustdc.ssv.upper import UpperBound


@dataclass(frozen=True, eq=False)
class MuBound:
    """A structured singular value, which lies between `lower` and `upper`.

    Attributes
    ----------
    upper
        Certified. For skewed mu it is infinite unless the fixed blocks alone are proved harmless.
    lower
        Reached by `witness`; zero if none was found.
    certificate
        The `Scalings` that prove `upper`, or None if it is infinite.
    witness
        A perturbation that makes `I - M @ witness` singular, or None. Its scaled blocks have norm `1 / lower`, and its
        fixed blocks at most one.
    """

    upper: float
    lower: float
    certificate: Scalings | None
    witness: Array | None

    @property
    def certified(self) -> bool:
        """Whether `upper` is finite and proved."""
        return self.certificate is not None

    def __str__(self) -> str:
        return f"Mu between {self.lower:.6g} and {self.upper:.6g}."


def mu(M: Any, blocks: Any, *, solver: str = "newton", starts: int = 2, seed: int = 0) -> MuBound:
    """Bound mu: one over the norm of the smallest structured `delta` that makes `I - M @ delta` singular.

    Parameters
    ----------
    M
        A real or complex matrix, shaped like the transpose of `delta`.
    blocks
        The `RealScalar`, `ComplexScalar` and `FullBlock` items along the diagonal of `delta`.
    solver
        For the upper bound: `"newton"`, or `"clarabel"` or `"scs"` for the same LMI by a conic solver, more slowly.
    starts, seed
        The number of random starts for the lower bound, used only while a gap remains, and their seed.

    Examples
    --------
    >>> from robustdc.ssv import ComplexScalar
    >>> print(mu([[2, 2], [-1, -1]], [ComplexScalar(1), ComplexScalar(1)]))
    Mu between 3 and 3.
    """
    return _bound(M, BlockStructure((), read_blocks(blocks, "blocks")), solver, starts, seed)


def skewed_mu(M: Any, fixed: Any, scaled: Any, *, solver: str = "newton", starts: int = 2, seed: int = 0) -> MuBound:
    """Bound skewed mu: as `mu`, but some blocks stay in the unit ball while the others grow.

    With one full block scaled, it is the worst gain of that block's channels over the fixed uncertainty.

    Parameters
    ----------
    M
        A real or complex matrix, with the channels of the fixed blocks first.
    fixed, scaled
        The blocks that keep a norm of at most one, and those that grow.
    solver, starts, seed
        As for `mu`.

    Examples
    --------
    >>> from robustdc.ssv import FullBlock, RealScalar
    >>> round(skewed_mu([[0.5, 1], [1, 0]], fixed=[RealScalar(1)], scaled=[FullBlock(1, 1)]).upper, 4)
    2.0
    """
    structure = BlockStructure(read_blocks(fixed, "fixed", empty=True), read_blocks(scaled, "scaled"))
    return _bound(M, structure, solver, starts, seed)


def _bound(M: Any, structure: BlockStructure, solver: str, starts: int, seed: int) -> MuBound:
    matrix = read_matrix(M)
    structure.check_fit(matrix.shape, "M")
    starts, seed = whole(starts, "starts", least=0, most=10_000), whole(seed, "seed", least=0)
    return bound_padded(structure.padded(matrix), UpperBound(structure, solver), starts, seed)


def bound_padded(M: Array, upper_bound: UpperBound, starts: int = 2, seed: int = 0) -> MuBound:
    """Return both bounds for a matrix in the square layout."""
    structure = upper_bound.structure
    proof = upper_bound(M[None], balanced=(balanced := balance(M[None], structure)))
    found, f = Perturbation(0.0, None), structure.fixed
    if f and math.isinf(proof.value):
        part = structure.fixed_part
        inner = lower_bound(M[:f, :f], part, UpperBound(part)(M[None, :f, :f]), starts=starts, seed=seed)
        if inner.delta is not None and inner.value >= 1 - 1e-12:
            found = Perturbation(math.inf, np.pad(inner.delta, (0, structure.size - f)))
    if proof.value and found.delta is None:
        found = lower_bound(M, structure, proof, starts=starts, seed=seed, balanced=balanced)
    return MuBound(
        max(proof.value, found.value),
        found.value,
        proof.published(structure) if math.isfinite(proof.value) else None,
        None if found.delta is None else structure.unpadded(found.delta),
    )
