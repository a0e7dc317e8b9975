"""Least squares in plain arithmetic, so that it also runs on traced weights and models."""

from __future__ import annotations

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError


def weighted_inverse(matrix: Array, weights: Array, rows: int) -> Array:
    """Return the first `rows` rows of `inv(M' W M) M' W`, where `W = diag(weights)`."""
    weighted = matrix.T * weights
    size = matrix.shape[1]
    table = list(np.concatenate([weighted @ matrix, np.eye(size)[:, :rows]], axis=1))
    for pivot in range(size):  # Gauss-Jordan; a positive definite matrix needs no pivoting
        if isinstance(table[pivot][pivot], float) and not table[pivot][pivot] > 0:
            raise OperatingError("the MPC's cost does not fix its moves. Give the moves a weight above zero.")
        table[pivot] = table[pivot] / table[pivot][pivot]
        table = [row if i == pivot else row - row[pivot] * table[pivot] for i, row in enumerate(table)]
    return np.stack(table)[:, size:].T @ weighted
