"""Modes that a transfer function or a realisation holds, but that its response does not show."""

from __future__ import annotations

import numpy as np
import scipy

from robustdc._values import Array

#: A polynomial counts as zero below this share of its terms: about the rounding of a few products of polynomials.
_ROUNDING = 2e-14
#: Poles this near the stability boundary, relative to their size, are treated with the unstable ones. A double pole on
#: the boundary is computed this far from it.
_BOUNDARY = 1e-6


def without_common_factors(top: Array, bottom: Array, discrete: bool) -> tuple[Array, Array]:
    """Cancel the roots on or beyond the stability boundary that two polynomials share, to within their rounding.

    python-control leaves such factors in `L / (1 + L)`. Stable ones do no harm, and stay.
    """
    top, bottom = np.trim_zeros(top, "f"), np.trim_zeros(bottom, "f")
    if not len(top):
        return np.zeros(1), np.ones(1)
    while top[-1] == bottom[-1] == 0:
        top, bottom = top[:-1], bottom[:-1]
    if not (np.isfinite(top).all() and np.isfinite(bottom).all()):
        return top, bottom
    pair, cancelled = (top, bottom), []
    with np.errstate(all="ignore"):  # a value that overflows fails its test
        while (found := _cancel_one(*pair, discrete)) is not None:
            pair = found[1:]
            cancelled.append(found[0])
        # Inside a tight cluster of poles every point is a root to within rounding, and none is known to be shared.
        for root in cancelled:
            spread = _ROUNDING * np.polyval(np.abs(pair[1]), abs(root)) / abs(np.polyval(pair[1], root))
            if not (spread < 1e-4 or (_is_root(pair[1], root) and not _is_root(np.polyder(pair[1]), root))):
                return top, bottom
    return pair


def _cancel_one(top: Array, bottom: Array, discrete: bool) -> tuple[complex, Array, Array] | None:
    """Return a shared root, and both polynomials without it and its conjugate."""
    if min(len(top), len(bottom)) < 2 or not len(poles := _doubtful_roots(bottom, discrete)):
        return None
    for root in [*((1.0, -1.0) if discrete else ()), *poles, *_doubtful_roots(top, discrete)]:
        pair = top, bottom
        for each in (root, np.conj(root)) if root.imag else (root.real,):
            if not all(_is_root(polynomial, each) for polynomial in pair):
                break
            pair = _deflated(pair[0], each), _deflated(pair[1], each)
        else:
            return root, pair[0].real, pair[1].real
    return None


def _doubtful_roots(polynomial: Array, discrete: bool) -> Array:
    """Return the roots that are not clearly stable, each refined by a step of Newton's method if that helps."""
    roots = np.roots(polynomial)
    roots = roots[_is_doubtful(roots, discrete) & (roots != 0)]
    refined = roots - np.polyval(polynomial, roots) / np.polyval(np.polyder(polynomial), roots)
    return np.where(np.abs(np.polyval(polynomial, refined)) < np.abs(np.polyval(polynomial, roots)), refined, roots)


def _is_doubtful(poles: Array, discrete: bool) -> Array:
    return np.abs(poles) >= 1 - _BOUNDARY if discrete else poles.real >= -_BOUNDARY * np.abs(poles)


def _is_root(polynomial: Array, point: complex) -> bool:
    size = np.polyval(np.abs(polynomial), abs(point))
    return bool(len(polynomial) > 1 and abs(np.polyval(polynomial, point)) <= _ROUNDING * size < np.inf)


def _deflated(polynomial: Array, root: complex) -> Array:
    """Divide by `x - root` from both ends, leaving the remainder in the largest term (Peters and Wilkinson)."""
    n = len(polynomial) - 1
    split = int(np.argmax(np.abs(polynomial) * abs(root) ** np.arange(n, -1, -1)))
    quotient = np.zeros(n + 1, complex)  # the last entry stays zero, and starts both recursions
    for index in range(split):
        quotient[index] = polynomial[index] + root * quotient[index - 1]
    for index in range(n, split, -1):
        quotient[index - 1] = (quotient[index] - polynomial[index]) / root
    return quotient[:-1]


def without_copied_poles(A: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, Array, Array]:
    """Remove the hidden copies of unstable poles that several entries of a transfer matrix share.

    One copy of each pole always stays, so an unstable system is never made stable.
    """
    for _ in range(2):
        while True:
            A, B, C = _scaled(A, B, C)
            poles = _doubtful_poles(A, discrete)
            copied = [pole for pole in poles if (np.abs(poles - pole) <= 1e-9 * abs(pole)).sum() > 1]
            found = (_undriven(A, B, pole, 1e-13) for pole in copied)
            if (direction := next((x for x in found if x is not None), None)) is None:
                break
            kept = scipy.linalg.null_space(np.stack([direction.real, direction.imag]), rcond=1e-8)
            A, B, C = kept.T @ A @ kept, kept.T @ B, C @ kept
        A, B, C = A.T, C.T, B.T
    return A, B, C


def instability(A: Array, B: Array, C: Array, discrete: bool) -> str:
    """Return a clause to add where a system is unstable because of a mode that its response does not show."""
    A, B, C = _scaled(A, B, C)
    poles = _doubtful_poles(A, discrete)
    if len(A) > 100 or not len(poles):
        return ""
    if not all(any(_undriven(*x, pole, 1e-9) is not None for x in ((A, B), (A.T, C.T))) for pole in poles):
        return ""
    pole = poles[np.argmax(np.abs(poles) if discrete else poles.real)]
    return (
        f"; the cause is a hidden mode at {pole if pole.imag else pole.real:.4g}, which is uncontrollable or "
        "unobservable. Close loops with feedback, and cancel no unstable pole with a zero"
    )


def _scaled(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    with np.errstate(all="ignore"):  # SciPy also casts the scales to integers, which overflows harmlessly
        scale = scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0] if len(A) else np.ones(0)
    return A * scale / scale[:, None], B / scale[:, None], C * scale


def _doubtful_poles(A: Array, discrete: bool) -> Array:
    """Return the poles that are not clearly stable, with those within rounding of an integrator put on it."""
    poles = np.linalg.eigvals(A) - discrete
    poles = np.where(np.abs(poles) <= 1e-12 * np.abs(A).max(initial=0.0), 0, poles) + discrete
    return np.asarray(poles[_is_doubtful(poles, discrete)])


def _undriven(A: Array, B: Array, pole: complex, tolerance: float) -> Array | None:
    """Return a left eigenvector of `pole` that no input moves, if there is one: the test of Hautus."""
    shifted = A - (pole if pole.imag else pole.real) * np.eye(len(A))
    sizes = np.linalg.norm(B, axis=0)
    left, values, _ = np.linalg.svd(np.hstack([shifted / (np.abs(A).max() or 1.0), B[:, sizes > 0] / sizes[sizes > 0]]))
    return left[:, -1] if values[-1] <= tolerance else None
