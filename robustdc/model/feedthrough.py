"""Which outputs of a model read both its states and its inputs."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from robustdc._values import Array
from robustdc.errors import ModelError, SimulationError

#: As shares of each variable. A dead band can lie far from the first guesses.
_MOVES = (1e-3, 0.5, 3, 30, 1e3)


def moved_by_both(
    outputs: Callable[[Array], dict[str, Any]], first: Array, *groups: list[int], most: float = np.inf
) -> dict[str, Any]:
    """Return the values at `first` of the outputs that each group of its entries moves, there or elsewhere.

    It goes by values and not by the names read, since a state-space model reads its inputs even where `D` is zero.
    No entry moves by more than the share `most`.
    """
    rng, moved = np.random.default_rng(0), [set[str]() for _ in groups]
    signs = 1, -1, *rng.choice([-1, 1], (4, len(first)))
    for share, sign in itertools.product((x for x in _MOVES if x <= most), signs):
        far = first + share * sign * rng.uniform(0.5, 1, len(first)) * np.where(first == 0, 1, np.abs(first))
        with contextlib.suppress(ModelError, SimulationError), np.errstate(all="ignore"):  # it may leave their domain
            both = outputs(far)
            for found, group in zip(moved, groups, strict=True):
                other = outputs(np.where(np.isin(range(len(first)), group), first, far))
                found.update(name for name, x in both.items() if np.any(np.abs(x - other[name]) > 1e-13 * np.abs(x)))
    return {name: value for name, value in outputs(first).items() if name in set.intersection(*moved)}
