"""Systems that are affine in many parameters, and one form for those and for listed vertices."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robustdc._values import Array, frozen_array, store
from robustdc.errors import InputError
from robustdc.lmi.coordinates import balance
from robustdc.lmi.fractional import Fractional, is_fractional
from robustdc.lmi.polytope import EPS, Polytope, Vertex, check_size, read_sample_time, read_vertices
from robustdc.lmi.solver import check_budget

#: Up to this many parameters the corners are listed, which is exact.
MAX_LISTED, MAX_PARAMETERS = 6, 500


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """The systems with matrices `nominal + sum(delta[name] * terms[name])`, each `delta` between -1 and 1.

    Parameters
    ----------
    nominal
        A python-control state-space system, or just the matrix `A` for a question of stability.
    terms
        By name, or as a list: each parameter's effect at the end of its range. Each is a state-space system, a
        dictionary with any of the keys `"A"`, `"B"`, `"C"` and `"D"`, or a matrix that is added to `A`.
    dt
        For a `nominal` that is a matrix: zero for continuous time, or the sample time.

    Examples
    --------
    >>> import control
    >>> from robustdc.lmi import gamma
    >>> bound = gamma(AffineSystem(control.ss(-3, 1, 1, 0), {"decay": [[1.0]], "gain": {"B": [[0.5]]}}))
    >>> round(bound.upper, 4), bound.witness
    (0.75, {'decay': 1.0, 'gain': 1.0})
    """

    nominal: Any
    terms: Any
    dt: float = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        nominal = self.nominal
        read_sample_time(self.dt)
        if not hasattr(nominal, "dt"):
            A = frozen_array(nominal, "nominal", 2)
            nominal = Vertex(A, np.zeros((len(A), 1)), np.zeros((1, len(A))), np.zeros((1, 1)), self.dt)
        elif not hasattr(nominal, "A"):
            raise InputError("nominal must be in state-space form, since the terms refer to its states.")
        nominal = read_vertices(nominal, "nominal")[0]
        if self.dt and self.dt != nominal.dt:
            raise InputError(f"Mixed time bases: dt is {self.dt}, and nominal has dt = {nominal.dt}.")
        if not isinstance(self.terms, Mapping | list | tuple | np.ndarray) or not 0 < len(self.terms) <= MAX_PARAMETERS:
            raise InputError(f"terms must be a dictionary or a list of 1 to {MAX_PARAMETERS} terms.")
        check_size(2 * len(self.terms), nominal)
        named = self.terms.items() if isinstance(self.terms, Mapping) else enumerate(self.terms)
        terms = {name: _term(term, f"term {name!r}", nominal) for name, term in named}
        store(self, nominal=nominal, terms=terms, dt=nominal.dt)


def _term(term: Any, what: str, nominal: Vertex) -> Vertex:
    if hasattr(term, "dt"):
        term = read_vertices(term, what)[0]
        if term.dt != nominal.dt:
            raise InputError(f"Mixed time bases: {what} has dt = {term.dt}, and nominal has {nominal.dt}.")
        term = dict(zip("ABCD", term, strict=False))
    given = term if isinstance(term, Mapping) else {"A": term}
    if not set(given) <= set("ABCD"):
        raise InputError(f'The keys of {what} must be among "A", "B", "C" and "D", not {list(given)}.')
    parts: dict[str, Any] = {}
    for name, model in zip("ABCD", nominal[:4], strict=True):
        parts[name] = np.atleast_2d(frozen_array(given.get(name, 0 * model), f"{name} of {what}"))
        if parts[name].shape != model.shape:
            raise InputError(f"{name} of {what} is shaped {parts[name].shape}, and the nominal one {model.shape}.")
    return nominal._replace(**parts)


@dataclass(frozen=True, eq=False)
class SystemSet:
    """A balanced set of systems, given by some of its members.

    The members are its vertices, or, for a `cube`, the two ends of each parameter's axis: first every upper end.
    Anything affine over the set is `shares @ coefficients` at the members. `labels` says how the caller knows each
    member, by its index; a vertex without a label only encloses the caller's set. For a cube, `values` gives the label
    of any point.
    """

    polytope: Polytope
    shares: Array
    labels: Mapping[int, Any]
    values: Callable[[Array], Any] | None = None

    @property
    def cube(self) -> bool:
        """Whether the members are the ends of the axes."""
        return self.values is not None

    def member(self, index: int) -> Polytope:
        """Return one member."""
        return self.members([index])

    def members(self, indices: list[int]) -> Polytope:
        """Return several members."""
        p = self.polytope
        return replace(p, A=p.A[indices], B=p.B[indices], C=p.C[indices], D=p.D[indices])

    def at(self, delta: Array) -> Polytope:
        """Return the system of a cube at these values of the parameters."""
        p, weights = self.polytope, np.append(delta, -delta)[None] / 2 + 1 / (2 * len(delta))
        A, B, C, D = (np.tensordot(weights, stack, 1) for stack in (p.A, p.B, p.C, p.D))
        return replace(p, A=A, B=B, C=C, D=D)


def read_family(systems: Any, channels: bool = True) -> SystemSet:
    """Return a system, a list of vertices, an `AffineSystem` or an `UncertainSystem` as a set.

    Without `channels`, the inputs and outputs of an `UncertainSystem` are cut.
    """
    if isinstance(systems, AffineSystem):
        parts = [systems.nominal, *systems.terms.values()]
        return _affine_set(parts, lambda delta: dict(zip(systems.terms, delta.tolist(), strict=True)))
    if not is_fractional(systems):
        vertices = read_vertices(systems)
        labels, rounding = {index: index for index in range(len(vertices))}, None
    elif (fractional := Fractional(systems, channels)).is_affine:
        return _affine_set(fractional.affine_parts(), fractional.affine_values)
    else:
        vertices, labels, rounding = fractional.corners()
    _check_budget(vertices)
    return SystemSet(balance(vertices, rounding), np.eye(len(vertices), dtype=bool), labels)


def _affine_set(parts: list[Vertex], values: Callable[[Array], Any]) -> SystemSet:
    """Return the set with this nominal system and these terms."""
    count = len(parts) - 1
    corners = itertools.product((-1.0, 1.0), repeat=count)
    points = np.vstack([np.eye(count), -np.eye(count)]) if count > MAX_LISTED else np.array(list(corners))
    shares = np.column_stack([np.ones(len(points)), points])
    stacks = [np.tensordot(shares, np.stack([part[index] for part in parts]), 1) for index in range(4)]
    vertices = [Vertex(A, B, C, D, parts[0].dt) for A, B, C, D in zip(*stacks, strict=True)]
    _check_budget(vertices)
    rounding = (count + 1) * EPS * sum(np.abs(np.block([[x.A, x.B], [x.C, x.D]])) for x in parts)
    labels = dict(enumerate(map(values, points)))
    return SystemSet(balance(vertices, np.asarray(rounding)), shares, labels, values if count > MAX_LISTED else None)


def _check_budget(vertices: list[Vertex]) -> None:
    """Refuse at once what even the smallest LMI could not hold. The stability of one system needs no LMI."""
    if len(vertices) > 1:
        check_budget(math.comb(len(vertices[0].A) + 1, 2), [(len(vertices), len(vertices[0].A))])
