"""The exact map over one cycle of a sampled loop with dead times.

It has finitely many states if each dead time either carries a held signal, or is read only by sampled blocks.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from robustdc._values import Array

#: The most past values that are kept, and the most cycles in a dead time. Beyond them the eigenvalues are too dear.
_MOST_VALUES, _MOST_CYCLES = 200, 40
_SAME = 1e-9  # of a cycle


def spectral_radius(
    flow: Array, inlets: Array, jumps: Sequence[Array], periods: Sequence[float], cycle: float, times: Array
) -> float | None:
    """Return by what factor the worst small departure grows in a `cycle`; None if the map is not finite, or too large.

    The columns of `flow`, `inlets` and each of the `jumps` are the states, and then the outlets.
    """
    n, count = len(flow), len(times)
    only_sampled = ~(flow[:, n:].any(axis=0) | inlets[:, n:].any(axis=0))
    held = ~((inlets[:, :n] @ flow).any(axis=1) | inlets[:, n:].any(axis=1))
    depth = math.ceil(times.max() / cycle)
    if not (only_sampled | held).all() or depth > _MOST_CYCLES or depth * cycle > _MOST_VALUES * min(periods):
        return None
    ticks = np.concatenate([np.arange(round(cycle / period)) * period for period in set(periods)])
    nodes = np.sort((np.add.outer(ticks, [0, *times[held], *-times[only_sampled]]).ravel() + _SAME * cycle) % cycle)
    nodes = nodes[np.diff(nodes, prepend=-cycle) > _SAME * cycle] - _SAME * cycle
    if (kept := depth * len(nodes)) * count > _MOST_VALUES:
        return None
    instants, basis = np.add.outer(np.arange(-depth, 1) * cycle, nodes).ravel(), np.eye(n + kept * count)
    # Each row gives a value in terms of the states and the past inlets at the start of the cycle.
    state, entered = basis[:n], list(basis[n:].reshape(kept, count, -1))
    counts = np.divide.outer(nodes, periods)
    due = np.abs(counts - counts.round()) * periods <= _SAME * cycle
    for node, length, running in zip(nodes, np.diff(nodes, append=cycle), due, strict=True):
        sources = np.searchsorted(instants, node - times + 2 * _SAME * cycle).clip(1, len(entered)) - 1
        outlets = np.array([entered[source][index] for index, source in enumerate(sources)])
        for index in np.flatnonzero(running).tolist():
            state = jumps[index] @ np.vstack([state, outlets])
        entered.append(inlets @ (both := np.vstack([state, outlets])))
        state = scipy.linalg.expm(np.vstack([flow, np.zeros((count, n + count))]) * length)[:n] @ both
    whole = np.vstack([state, *entered[-kept:]])
    if not np.isfinite(whole).all():
        return None
    while not (read := whole.any(axis=0)).all():
        whole = whole[np.ix_(read, read)]
    return float(np.abs(np.linalg.eigvals(whole)).max(initial=0))
