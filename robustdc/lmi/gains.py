"""Bounds on the RMS gain and the peak gain of a polytope.

Boyd, El Ghaoui, Feron and Balakrishnan, *Linear Matrix Inequalities in System and Control Theory* (1994), chapter 6.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize

from robustdc._values import Array
from robustdc.errors import SolverError
from robustdc.lmi.polytope import Polytope, balance, gramian, read_vertices
from robustdc.lmi.solver import check_solver, is_negative, minimise, symmetric
from robustdc.lmi.stability import common_lyapunov


@dataclass(frozen=True, eq=False)
class GainBound:
    """A gain that lies between `lower` and `upper` for the whole polytope.

    Attributes
    ----------
    upper
        Certified; infinite where there is no certificate.
    lower
        Reached by a vertex: its largest response on a grid of frequencies.
    certificate
        The Lyapunov matrix `P` in the caller's coordinates, or None.
    reason
        What was found.
    decay
        For the peak gain, the `alpha` of the invariant ellipsoid `x'Px <= 1`.
    """

    upper: float
    lower: float
    certificate: Array | None
    reason: str
    decay: float = 0.0

    @property
    def certified(self) -> bool:
        """Whether `upper` is finite and proved."""
        return self.certificate is not None

    def __str__(self) -> str:
        return f"Gain between {self.lower:.6g} and {self.upper:.6g}: {self.reason}."


def gamma(system_or_vertices: Any, *, solver: str = "clarabel") -> GainBound:
    """Bound the RMS gain (the H-infinity norm) of every system in a polytope, by the bounded-real LMI.

    It bounds the root mean square of the output, not its peak.

    Parameters
    ----------
    system_or_vertices
        A python-control system or a list of them, all continuous or all discrete, in the same coordinates.
    solver
        `"clarabel"` or `"scs"`.

    Examples
    --------
    >>> import control
    >>> round(gamma(control.tf(3, [5, 1])).upper, 4)
    3.0
    """
    return _bound(system_or_vertices, solver, _rms_bound)


def peak_gain(system_or_vertices: Any, *, solver: str = "clarabel", search: bool = True) -> GainBound:
    """Bound the largest `|y(t)|` from rest under `|d(t)| <= 1`, in Euclidean norms, by an invariant ellipsoid.

    The bound is exact for first-order systems and conservative otherwise.

    Parameters
    ----------
    system_or_vertices
        A python-control system or a list of them, all continuous or all discrete, in the same coordinates.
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
    return _bound(system_or_vertices, solver, lambda polytope, name: _peak_bound(polytope, name, search))


#: The bound, the Lyapunov matrix in the caller's scale but balanced coordinates, and the decay rate.
_Proof = tuple[float, Array, float]


def _bound(systems: Any, solver: str, prove: Callable[[Polytope, str], _Proof | None]) -> GainBound:
    check_solver(solver)
    polytope = balance(read_vertices(systems))
    if not polytope.order:
        gain = _largest(polytope.D)
        return GainBound(gain, gain, np.eye(0), "the system is static")
    if not polytope.decay() > 0:
        return GainBound(math.inf, 0.0, None, "a vertex is unstable")
    lower, proof = polytope.gain * _largest_response(polytope), prove(polytope, solver)
    if proof is None:
        return GainBound(math.inf, lower, None, "no common Lyapunov matrix passed the check")
    upper = polytope.gain * proof[0] * (1 + 1e-9)  # for the rounding in the change of coordinates
    if not upper >= lower:
        raise SolverError(f"The bound {upper:.9g} is below a gain that is reached, {lower:.9g}: too ill-conditioned.")
    return GainBound(upper, lower, polytope.lyapunov_matrix(proof[1]), "certified", proof[2])


def _largest(matrices: Array) -> float:
    return float(np.linalg.svd(matrices, compute_uv=False).max(initial=0.0))


def _largest_response(polytope: Polytope) -> float:
    best = 0.0 if polytope.step else _largest(polytope.D)
    for A, B, C, D in zip(polytope.A, polytope.B, polytope.C, polytope.D, strict=True):
        poles, step = np.linalg.eigvals(A), polytope.step
        grid = np.geomspace(np.abs(poles).min() / 30, np.abs(poles).max() * 30, 60)
        if step:
            points = np.expm1(1j * np.concatenate([[0, np.pi], grid * step, np.angle(1 + step * poles)])) / step
        else:
            points = 1j * np.concatenate([[0], grid, poles.imag])
        best = max(best, _largest(C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D))
    return best


def _least_input_weight(form: Array, n: int) -> float:
    """Return the least `w` for which `form - w |d|^2` is negative at every vertex, or infinity: a Schur complement."""
    states, cross, inputs = form[:, :n, :n], form[:, :n, n:], form[:, n:, n:]
    if not is_negative(states):
        return math.inf
    least = float(np.linalg.eigvalsh(inputs - cross.mT @ np.linalg.solve(states, cross)).max())
    on_inputs = np.diag(np.arange(form.shape[1]) >= n)
    for margin in (1e-9, 1e-7, 1e-5, 1e-3):
        weight = max(least, 0.0) * (1 + margin) + margin**2
        if is_negative(form - weight * on_inputs):
            return weight
    return math.inf


def _best_checked(
    polytope: Polytope, rate: float, solver: str, propose: Callable[[], Array], value: Callable[[Array], float]
) -> tuple[float, Array] | None:
    """Return the least `value(P)` near the solver's proposal, where `value` is infinite unless `P` passes the check.

    An optimum lies on the boundary, so the proposal is moved inside along a matrix that proves stability.
    """
    inside = common_lyapunov(polytope, rate, solver)
    if inside is None:
        return None
    P = propose()
    inside = inside * max(np.abs(P).max(), 1e-9) / np.abs(inside).max()
    candidates = [P + share * inside for share in (0, *10.0 ** np.arange(-10, 7))]
    values = [value(candidate) if is_negative(-candidate) else math.inf for candidate in candidates]
    best = int(np.argmin(values))
    if not math.isfinite(values[best]):
        raise SolverError(f"The answer from {solver} did not pass the check of its eigenvalues. Try the other solver.")
    return values[best], candidates[best]


def _rms_bound(polytope: Polytope, solver: str) -> _Proof | None:
    n, outputs = polytope.order, np.concatenate([polytope.C, polytope.D], axis=2)
    energy, on_inputs = outputs.mT @ outputs, np.diag(np.arange(outputs.shape[2]) >= n)

    def inequalities(x: Array) -> list[Array]:  # P >= 0 follows, since the vertices are stable
        return [polytope.change(symmetric(x, n)) + energy - x[-1] * on_inputs]

    found = _best_checked(
        polytope,
        0.0,
        solver,
        lambda: symmetric(minimise(np.eye(n * (n + 1) // 2 + 1)[-1], inequalities, solver), n),
        lambda P: _least_input_weight(polytope.change(P) + energy, n),
    )
    return found and (math.sqrt(found[0]), found[1] * polytope.gain**2 / polytope.rate, 0.0)


def _peak_bound(polytope: Polytope, solver: str, search: bool) -> _Proof | None:
    fastest, proofs = polytope.decay(), []

    def at(share: float) -> float:
        try:
            proofs.append(_ellipsoid(polytope, share * fastest, solver))
        except SolverError:  # near the largest feasible rate the LMI is barely solvable; a smaller rate is tried
            if share < 2e-3:
                raise
            proofs.append(None)
        return proofs[-1][0] if proofs[-1] else 1e9 * (1 + share)

    share = _best_share_for_mean(polytope, fastest)
    while at(share) >= 1e9:
        if share < 2e-3:
            return None
        share /= 2
    if search and len(polytope.A) > 1:
        optimize.minimize_scalar(at, bounds=(0, min(1, 2 * share)), options={"xatol": 2e-3 * share, "maxiter": 20})
    return min(filter(None, proofs), key=lambda proof: proof[0])


def _best_share_for_mean(polytope: Polytope, fastest: float) -> float:
    """For one system the best ellipsoid at a given rate solves a Lyapunov equation, so no LMI is needed to pick it."""
    A, B, C = (matrix.mean(axis=0) for matrix in (polytope.A, polytope.B, polytope.C))

    def size(share: float) -> float:
        alpha, step = share * fastest, polytope.step
        root = math.sqrt(1 - step * alpha)
        shifted = (A + alpha / (1 + root) * np.eye(len(A))) / root
        return abs(float(np.linalg.eigvalsh(C @ gramian(shifted, B @ B.T / alpha, step) @ C.T)[-1]))

    return float(optimize.minimize_scalar(size, bounds=(0.005, 0.995), options={"xatol": 1e-5}).x)


def _ellipsoid(polytope: Polytope, alpha: float, solver: str) -> _Proof | None:
    """With `V = x'Qx`: `dV/dt <= alpha (level |d|^2 - V)` keeps `V <= level`, and `|y|^2 <= V + direct |d|^2`."""
    n, outputs = polytope.order, np.concatenate([polytope.C, polytope.D], axis=2)
    energy, identity = outputs.mT @ outputs, np.eye(polytope.B.shape[2])

    def invariance(Q: Array, level: float) -> Array:
        return np.asarray(polytope.change(Q) / alpha + linalg.block_diag(Q, -level * identity))

    def inequalities(x: Array) -> list[Array]:
        Q = symmetric(x, n)
        return [invariance(Q, x[-2]), energy - linalg.block_diag(Q, x[-1] * identity)]

    def peak(Q: Array) -> float:
        level = _least_input_weight(invariance(Q, 0.0), n)
        if not math.isfinite(level):
            return math.inf
        seen = np.linalg.eigvalsh(polytope.C @ np.linalg.solve(Q, polytope.C.mT))[:, -1].clip(0)
        return float((np.sqrt(level * seen) + np.linalg.svd(polytope.D, compute_uv=False)[:, 0]).max())

    cost = np.append(np.zeros(n * (n + 1) // 2), [1, 1])
    found = _best_checked(polytope, alpha, solver, lambda: symmetric(minimise(cost, inequalities, solver), n), peak)
    return found and (found[0], found[1] / _least_input_weight(invariance(found[1], 0.0), n), alpha * polytope.rate)
