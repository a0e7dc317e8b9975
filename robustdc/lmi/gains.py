"""Bounds on the RMS gain and the peak gain of a polytope.

Boyd, El Ghaoui, Feron and Balakrishnan, *Linear Matrix Inequalities in System and Control Theory* (1994), chapter 6.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from robustdc._values import Array
from robustdc.errors import SolverError
from robustdc.lmi import relaxation
from robustdc.lmi.affine import SystemSet, read_family
from robustdc.lmi.polytope import EPS, Polytope, gramian
from robustdc.lmi.reached import peak_output, reached_gain, rms_gain, unstable_member
from robustdc.lmi.solver import (
    PRECISE,
    check_budget,
    check_solver,
    is_negative,
    least_input_weight,
    minimise,
    symmetric,
)
from robustdc.lmi.stability import common_lyapunov


@dataclass(frozen=True, eq=False)
class GainBound:
    """A gain that lies between `lower` and `upper` for the whole polytope.

    Attributes
    ----------
    upper
        Certified; infinite where there is no certificate.
    lower
        Reached by the vertex `witness`; infinite if that is unstable.
    certificate
        The Lyapunov matrix `P` in the caller's coordinates, or None. For constant parameters it is a stack: the `P` of
        each vertex, or for an `AffineSystem` the nominal `P` and then each parameter's term.
    reason
        What was found.
    decay
        For the peak gain, the `alpha` of the invariant ellipsoid `x'Px <= 1`.
    witness
        The worst vertex found: its index, or else the parameters' values by name.
    """

    upper: float
    lower: float
    certificate: Array | None
    reason: str
    decay: float = 0.0
    witness: Any = None

    @property
    def certified(self) -> bool:
        """Whether `upper` is finite and proved."""
        return self.certificate is not None

    def __str__(self) -> str:
        return f"Gain between {self.lower:.6g} and {self.upper:.6g}: {self.reason}."


def gamma(system_or_vertices: Any, *, constant: bool = False, solver: str = "clarabel") -> GainBound:
    """Bound the RMS gain (the H-infinity norm) of every system in a polytope, by the bounded-real LMI.

    It bounds the root mean square of the output, not its peak.

    Parameters
    ----------
    system_or_vertices
        A python-control system or a list of them, all continuous or all discrete, in the same coordinates; or an
        `AffineSystem`; or an `ssv.UncertainSystem` with real parameters only.
    constant
        Whether the uncertain parameters stay constant, which lets the Lyapunov matrix depend on them and tightens the
        bound. By default they may vary in time, at any speed.
    solver
        `"clarabel"` or `"scs"`.

    Examples
    --------
    >>> import control
    >>> round(gamma(control.tf(3, [5, 1])).upper, 4)
    3.0
    """
    return _bound(system_or_vertices, solver, lambda family, name: _rms_bound(family, constant, name), rms_gain)


def peak_gain(system_or_vertices: Any, *, solver: str = "clarabel", search: bool = True) -> GainBound:
    """Bound the largest `|y(t)|` from rest under `|d(t)| <= 1`, in Euclidean norms, by an invariant ellipsoid.

    The bound is exact for first-order systems and conservative otherwise.

    Parameters
    ----------
    system_or_vertices
        A python-control system or a list of them, all continuous or all discrete, in the same coordinates; or an
        `AffineSystem`; or an `ssv.UncertainSystem` with real parameters only.
    solver
        `"clarabel"` or `"scs"`.
    search
        Search the ellipsoid's decay rate with an LMI at each trial. If false, take the rate that is best for the mean
        system: ten times quicker, and as good for a narrow polytope.

    Examples
    --------
    >>> import control
    >>> round(peak_gain(control.tf(3, [5, 1])).upper, 4)
    3.0
    """
    return _bound(system_or_vertices, solver, lambda family, name: _peak_bound(family, name, search), peak_output)


#: Bounds this close are not worth a second method.
_MET = 1e-4
#: A checked value this close to the solver's optimum leaves nothing to gain.
_AS_CLAIMED = 1e-6
#: Once a proposal is moved inside by this share, its value is independent of the margins for rounding.
_PAST_ROUNDING = 1e-6
#: The bound, the Lyapunov matrix in the caller's scale but balanced coordinates, and the decay rate.
_Proof = tuple[float, Array, float]


def _bound(
    systems: Any, solver: str, prove: Callable[[SystemSet, str], _Proof | None], reach: Callable[[Polytope], float]
) -> GainBound:
    check_solver(solver)
    family = read_family(systems)
    polytope = family.polytope
    check_budget(math.comb(polytope.order + 1, 2), [(len(polytope.A), polytope.order + polytope.B.shape[2])])
    if polytope.order and (unstable := unstable_member(family)) is not None:
        return GainBound(math.inf, math.inf, None, "a vertex is unstable, or within rounding of it", witness=unstable)
    lower, witness = reached_gain(family, reach)
    if not polytope.order:
        return GainBound(max(_direct_gain(family), lower), lower, np.eye(0), "the system is static", witness=witness)
    exact = reach is rms_gain and len(polytope.A) == 1
    if (proof := _best_proof(family, solver, prove, lower, exact)) is None:
        return GainBound(math.inf, lower, None, "no Lyapunov matrix passed the check", witness=witness)
    upper = polytope.gain * proof[0] * (1 + 1e-9)  # for the rounding in the change of coordinates
    if not upper >= lower:
        raise SolverError(f"The bound {upper:.9g} is below a gain that is reached, {lower:.9g}: too ill-conditioned.")
    return GainBound(upper, lower, polytope.lyapunov_matrix(proof[1]), "certified", proof[2], witness)


def _best_proof(
    family: SystemSet, solver: str, prove: Callable[[SystemSet, str], _Proof | None], lower: float, exact: bool
) -> _Proof | None:
    """Ask the solver. If the polytope is stiff, or the LMI is `exact`, a gap is put to the barrier method as well."""
    polytope, proofs, failure = family.polytope, [], None
    if not polytope.decay() > 0:  # at a corner that only encloses the system
        return None
    try:
        proofs.append(prove(family, solver))
    except SolverError as error:
        failure = error
    met = proofs and proofs[0] and polytope.gain * proofs[0][0] <= lower * (1 + _MET)
    if not met and (polytope.is_stiff() or (exact and not failure)):
        with contextlib.suppress(SolverError):  # then the solver's own outcome stands
            proofs.append(prove(family, PRECISE))
    if failure and not proofs:
        raise failure
    return min(filter(None, proofs), key=lambda proof: proof[0], default=None)


def _direct_gain(family: SystemSet) -> float:
    """Bound the norm of `D`: at the vertices, or over a cube by the triangle inequality."""
    D = family.polytope.D
    if not family.cube:
        return float(np.linalg.norm(D, 2, axis=(1, 2)).max())
    centre = D.mean(axis=0)
    return float(np.linalg.norm(centre, 2) + np.linalg.norm(D - centre, 2, axis=(1, 2)).sum() / 2)


def _best_checked(
    polytope: Polytope,
    rate: float,
    solver: str,
    propose: Callable[[], Array | None],
    value: Callable[[Array], float],
    claimed: Callable[[Array], float],
) -> tuple[float, Array] | None:
    """Return the least `value(P)` near the solver's proposal, where `value` is infinite unless `P` passes the check.

    An optimum lies on the boundary. So unless the proposal's value is what the solver `claimed` for it, it is moved
    inside along a matrix that proves stability.
    """
    try:
        x = propose()
    except SolverError:
        if common_lyapunov(polytope, rate, solver) is None:  # then the LMI is infeasible
            return None
        raise
    if x is None:
        return None
    P = symmetric(x, polytope.order)
    best = value(P) if is_negative(-P) else math.inf, P
    if best[0] <= claimed(x) * (1 + _AS_CLAIMED):
        return best
    if (inside := common_lyapunov(polytope, rate, solver)) is None:
        return best if math.isfinite(best[0]) else None
    inside = inside * max(np.abs(P).max(), 1e-9) / np.abs(inside).max()
    for share in 10.0 ** np.arange(-10, 7):
        candidate = P + share * inside
        found = value(candidate) if is_negative(-candidate) else math.inf
        if math.isfinite(best[0]) and found >= best[0] and share >= _PAST_ROUNDING:
            break  # the value is convex along this line
        best = min(best, (found, candidate), key=lambda pair: pair[0])
    if not math.isfinite(best[0]):
        raise SolverError(f"The answer from {solver} did not pass the check of its eigenvalues. Try the other solver.")
    return best


def _rms_bound(family: SystemSet, constant: bool, solver: str) -> _Proof | None:
    polytope, found = family.polytope, None
    if constant and len(polytope.A) > 1:
        # Where the LMI for a moving P is too large for the barrier method, one P for all may still serve.
        with contextlib.suppress(*[SolverError] * (solver == PRECISE)):
            found = relaxation.rms_bound(family, True, solver)
        if found is None and solver != PRECISE:
            return None
    if found is None and (found := _common_rms_bound(family, solver)) and constant:
        everywhere = np.linalg.lstsq(family.shares, np.ones(len(family.shares)))[0].round()
        found = found[0], everywhere[:, None, None] * found[1]
    return found and (found[0], found[1] * polytope.gain**2 / polytope.rate, 0.0)


def _common_rms_bound(family: SystemSet, solver: str) -> tuple[float, Array] | None:
    if not family.cube:
        return _listed_rms_bound(family.polytope, solver)
    found = relaxation.rms_bound(family, False, solver)
    return found and (found[0], found[1][0])


def _listed_rms_bound(polytope: Polytope, solver: str) -> tuple[float, Array] | None:
    n, outputs = polytope.order, np.concatenate([polytope.C, polytope.D], axis=2)
    energy, on_inputs = outputs.mT @ outputs, np.diag(np.arange(outputs.shape[2]) >= n)
    half = (np.abs(outputs) + polytope.blur[n:]).mT @ polytope.blur[n:]

    def inequalities(x: Array) -> list[Array]:  # P >= 0 follows, since the vertices are stable
        return [polytope.change(symmetric(x, n)) + energy - x[-1] * on_inputs]

    found = _best_checked(
        polytope,
        0.0,
        solver,
        lambda: minimise(np.eye(n * (n + 1) // 2 + 1)[-1], inequalities, solver),
        lambda P: least_input_weight(polytope.change(P) + energy, n, polytope.doubt(P) + half + half.mT),
        lambda x: x[-1],
    )
    return found and (math.sqrt(found[0]), found[1])


def _peak_bound(family: SystemSet, solver: str, search: bool) -> _Proof | None:
    polytope, ellipsoid = family.polytope, _cube_ellipsoid if family.cube else _ellipsoid
    fastest, proofs = polytope.decay(), []

    def at(share: float) -> float:
        try:
            proofs.append(ellipsoid(family, share * fastest, solver))
        except SolverError:  # near the largest feasible rate the LMI is barely solvable; a smaller rate is tried
            if share < 2e-3:
                raise
            proofs.append(None)
        return proofs[-1][0] if proofs[-1] else 1e9 * (1 + share)

    share = _best_share_for_mean(polytope, fastest)
    while at(share) >= 1e9:
        # One LMI says what halving the rate would take nine for.
        hopeless = len(proofs) == 1 and not family.cube and common_lyapunov(polytope, 0.0, solver) is None
        if hopeless or share < 2e-3:
            return None
        share /= 2
    if search and len(polytope.A) > 1:
        scipy.optimize.minimize_scalar(
            at, bounds=(0, min(1, 2 * share)), options={"xatol": 2e-3 * share, "maxiter": 20}
        )
    return min(filter(None, proofs), key=lambda proof: proof[0])


def _best_share_for_mean(polytope: Polytope, fastest: float) -> float:
    """For one system the best ellipsoid at a given rate solves a Lyapunov equation, so no LMI is needed to pick it."""
    A, B, C = (matrix.mean(axis=0) for matrix in (polytope.A, polytope.B, polytope.C))

    def size(share: float) -> float:
        alpha, step = share * fastest, polytope.step
        root = math.sqrt(1 - step * alpha)
        shifted = (A + alpha / (1 + root) * np.eye(len(A))) / root
        return abs(float(np.linalg.eigvalsh(C @ gramian(shifted, B @ B.T / alpha, step) @ C.T)[-1]))

    return float(scipy.optimize.minimize_scalar(size, bounds=(0.005, 0.995), options={"xatol": 1e-5}).x)


def _cube_ellipsoid(family: SystemSet, alpha: float, solver: str) -> _Proof | None:
    found = relaxation.ellipsoid_bound(family, alpha, solver)
    return found and (found[0] + _direct_gain(family), found[1], alpha * family.polytope.rate)


def _ellipsoid(family: SystemSet, alpha: float, solver: str) -> _Proof | None:
    """With `V = x'Qx`: `dV/dt <= alpha (level |d|^2 - V)` keeps `V <= level`, and `|y|^2 <= V + direct |d|^2`."""
    polytope = family.polytope
    n, outputs = polytope.order, np.concatenate([polytope.C, polytope.D], axis=2)
    energy = outputs.mT @ outputs

    def beside(Q: Array, weight: float) -> Array:
        form = weight * np.eye(outputs.shape[2])
        form[:n, :n] = Q
        return form

    def invariance(Q: Array, level: float) -> Array:
        return np.asarray(polytope.change(Q) / alpha + beside(Q, -level))

    def inequalities(x: Array) -> list[Array]:
        Q = symmetric(x, n)
        return [invariance(Q, x[-2]), energy - beside(Q, x[-1])]

    def level_of(Q: Array) -> float:
        return least_input_weight(invariance(Q, 0.0), n, polytope.doubt(Q) / alpha)

    def peak(Q: Array) -> float:
        if not math.isfinite(level := level_of(Q)):
            return math.inf
        seen = np.linalg.eigvalsh(polytope.C @ np.linalg.solve(Q, polytope.C.mT))[:, -1].clip(0)
        # The rounding in that solve, and the blur in C, grow as the ellipsoid flattens.
        scale = 1 / np.sqrt(Q.diagonal())
        least = np.linalg.eigvalsh(Q * np.outer(scale, scale))[0]
        blur = np.linalg.norm(polytope.blur[n:, :n] * scale) / math.sqrt(least)
        states = math.sqrt(level) * (np.sqrt(seen * (1 + 4 * n**2 * EPS / least)) + blur)
        return float((states + np.linalg.svd(polytope.D, compute_uv=False)[:, 0]).max())

    cost = np.append(np.zeros(n * (n + 1) // 2), [1, 1])
    found = _best_checked(
        polytope, alpha, solver, lambda: minimise(cost, inequalities, solver), peak, lambda x: math.sqrt(abs(cost @ x))
    )
    return found and (found[0], found[1] / level_of(found[1]), alpha * polytope.rate)
