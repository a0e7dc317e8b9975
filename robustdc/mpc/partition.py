"""List the critical regions of a parametric quadratic programme, by walking from each across its facets."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array, whole
from robustdc.errors import InputError, SolverError
from robustdc.mpc.explicit import ExplicitLaw, Region
from robustdc.mpc.programme import InfeasibleError, ParametricQP, in_order, least_distance, nearest_point, read_ranges

Active = tuple[int, ...]

#: Lengths in the box scaled to [-1, 1]: of the thinnest region that is kept, and of a step across a facet.
_THIN, _ACROSS = 1e-9, 1e-6
_PROBES = 1000
_PRECISE = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "maxiter": 100_000}


def explicit_law(
    programme: ParametricQP,
    box: Mapping[str, tuple[float, float]],
    *,
    max_regions: int = 5000,
    seed: int = 0,
    progress: Callable[[int, int], None] | bool = True,
) -> ExplicitLaw:
    """Return the solution of a programme for all parameters in a box, as affine laws on polyhedra.

    Parameters
    ----------
    programme
        From `formulate`, or from `MPC.programme`.
    box
        `(low, high)` of every parameter, by name.
    max_regions
        The enumeration stops with a `SolverError` beyond this many regions.
    seed
        For the random points that look for regions which the walk has missed.
    progress
        A function, called with the numbers of regions found and of candidates waiting. `True` counts them on standard
        error if that is a terminal.
    """
    whole(max_regions, "max_regions")
    ranges = read_ranges(dict(zip(programme.parameters, in_order(box, programme.parameters), strict=True)))
    from rich.console import Console

    walk, regions = _Walk(programme, ranges), list[Region]()
    console = Console(stderr=True, quiet=progress is not True)
    with console.status("Listing regions") as status:
        for region in walk.regions(np.random.default_rng(whole(seed, "seed", least=0))):
            if len(regions) == max_regions:
                raise SolverError(
                    f"Stopped at the cap of {max_regions} regions, with {len(walk.waiting) + 1} candidates left. Raise "
                    "max_regions, narrow the box, use fewer moves, or solve the programme on line."
                )
            regions.append(region)
            status.update(f"{len(regions)} regions of at most {max_regions}; {len(walk.waiting)} candidates waiting")
            if callable(progress):
                progress(len(regions), len(walk.waiting))
    if not regions:
        raise InputError("The programme is infeasible all over the box. Check the limits against the ranges.")
    return ExplicitLaw(programme.parameters, programme.inputs, ranges, tuple(regions))


class _Walk:
    """Works on `s`, the parameters scaled to [-1, 1]. A half-space is a row `r` with `r @ [s, 1] <= 0`."""

    def __init__(self, programme: ParametricQP, box: Array) -> None:
        self._programme, self._form, n = programme, least_distance(programme), len(box)
        self._unscale = np.diag(np.append((box[:, 1] - box[:, 0]) / 2, 1.0))
        self._unscale[:n, n] = box.mean(axis=1)
        self._scale = np.linalg.inv(self._unscale)
        self._walls = np.column_stack([np.vstack([np.eye(n), -np.eye(n)]), -np.ones(2 * n)])
        self.waiting: deque[Active] = deque()
        self._seen: set[Active] = set()

    def regions(self, rng: np.random.Generator) -> Iterator[Region]:
        """Yield each region once. It ends, because no active set is tried twice."""
        n = len(self._scale) - 1
        for probe in (*self._feasible_point(), *rng.uniform(-1, 1, (_PROBES, n))):
            self._probe(probe)
            while self.waiting:
                yield from self._visit(self.waiting.popleft())

    def _feasible_point(self) -> list[Array]:
        """Return a point well inside the feasible set, which random ones can miss."""
        programme, n = self._programme, len(self._scale) - 1
        rows = np.hstack([programme.W, -programme.Z @ self._unscale])
        rows = rows / np.linalg.norm(rows[:, :-1], axis=1, keepdims=True).clip(1e-300)
        centre, radius = _ball(np.vstack([rows, np.pad(self._walls, ((0, 0), (len(programme.H), 0)))]))
        return [centre[-n:]] if radius > 0 else []

    def _probe(self, s: Array) -> None:
        try:
            self._add(self._programme.solve((self._unscale @ np.append(s, 1.0))[:-1]).active)
        except InfeasibleError:
            return

    def _add(self, active: Any) -> None:
        if (key := tuple(sorted(active))) not in self._seen:
            self._seen.add(key)
            self.waiting.append(key)

    def _independent(self, active: Active) -> bool:
        return not active or np.linalg.matrix_rank(self._form.rows[list(active)], tol=1e-9) == len(active)

    def _visit(self, active: Active) -> Iterator[Region]:
        form = self._form
        if not self._independent(active):
            return
        v, multipliers = form.piece(active)
        # Row i says that limit i holds or, if it is active, that its multiplier is not negative.
        rows, terms = form.rows @ v - form.slack, np.abs(form.rows) @ np.abs(v) + np.abs(form.slack)
        rows[list(active)], terms[list(active)] = -multipliers, np.abs(multipliers)
        rows, noise = rows @ self._unscale, 1e-12 * (terms @ np.abs(self._unscale)).sum(axis=1)
        spans = np.abs(rows[:, :-1]).sum(axis=1)
        if (rows[:, -1] - spans > noise).any():
            return
        cutting = np.flatnonzero((rows[:, -1] + spans > noise) & (spans > 0))
        rows = rows[cutting] / np.linalg.norm(rows[cutting, :-1], axis=1, keepdims=True)
        centre, radius = _ball(np.vstack([rows, self._walls]))
        if radius <= _THIN:
            return
        kept = np.ones(len(rows), dtype=bool)
        for index, row in enumerate(rows):
            kept[index] = False
            beyond = np.vstack([rows[kept], self._walls, -row])
            slack = -beyond @ np.append(centre, 1.0)
            slack[-1] -= _THIN / 10
            step, flag, _ = nearest_point(beyond[:, :-1], slack)
            if flag != -1 or np.abs(rows[kept] - row).max(axis=1).min(initial=1.0) < _THIN:
                self._cross(active, int(cutting[index]))
            kept[index] = flag != -1
            if flag > 0:
                self._probe(centre + step + _ACROSS * row[:-1])
        facets, law = rows[kept] @ self._scale, (form.free + form.back @ v)[: len(self._programme.inputs)]
        names = tuple(dict.fromkeys(self._programme.limits[row] for row in active))
        yield Region(facets[:, :-1], -facets[:, -1], law[:, :-1], law[:, -1], names)

    def _cross(self, active: Active, row: int) -> None:
        """Queue the active sets that may lie beyond the facet where limit `row` enters or leaves."""
        if row in active or self._independent((*active, row)):
            self._add({*active} ^ {row})
        else:
            for other in active:
                self._add({*active, row} - {other})


def _ball(rows: Array) -> tuple[Array, float]:
    """Return the centre and radius of the largest ball inside half-spaces with unit normals."""
    size = rows.shape[1]
    wide = np.column_stack([rows[:, :-1], np.ones(len(rows))])
    found = scipy.optimize.linprog(-np.eye(size)[-1], wide, -rows[:, -1], bounds=(None, None), options=_PRECISE)
    if found.status:
        raise SolverError(f"The centre of a region could not be found: {found.message}")
    return found.x[:-1], float(found.x[-1])
