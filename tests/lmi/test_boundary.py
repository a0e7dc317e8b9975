"""A pole on the stability boundary gets no certificate, wherever rounding puts it."""

import itertools
from fractions import Fraction

import control
import numpy as np
import pytest

from robustdc import InputError, lmi, ssv

#: An integrator and an undamped oscillator in each time base.
MARGINAL = [
    (np.diag([0, -1, -2.0]), 0),
    (np.diag([1, 0.5, -0.25]), 1),
    (np.array([[0, 1, 0], [-1, 0, 0], [0, 0, -1.0]]), 0),
    (np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0.5]]), 1),
]


def sheared(A, seed):
    """Change coordinates by whole numbers, which is exact and so keeps the poles."""
    rng, A = np.random.default_rng(seed), A.copy()
    for _ in range(3 + seed % 6):
        (i, j), multiple = rng.choice(3, 2, replace=False), rng.integers(-3, 4)
        A[i] += multiple * A[j]
        A[:, j] -= multiple * A[:, i]
    return A


@pytest.mark.parametrize(("A", "dt"), MARGINAL)
def test_a_marginal_system_in_skew_coordinates(A, dt):
    for seed in range(16):
        system = control.ss(sheared(A, seed), np.eye(3, 1), np.eye(1, 3), 0, dt)
        assert not lmi.quadratic_stability(system).certified
        assert not lmi.quadratic_stability([system, system], constant=True).certified
        assert lmi.gamma(system).upper == lmi.peak_gain(system).upper == np.inf
        assert ssv.peak_mu(system, [ssv.FullBlock(1)]).upper == np.inf
        assert ssv.stability_margin(1e-30 * system, [ssv.RealScalar(1)]).lower == 0


@pytest.mark.parametrize("count", [6, 10])
def test_terms_that_reach_the_boundary_only_in_exact_arithmetic(count):
    for seed in range(12):
        terms = np.random.default_rng(seed).uniform(0, 1, count)
        total = float(exact := sum(map(Fraction, terms)))
        pole = -(total if total <= exact else np.nextafter(total, 0))
        assert not lmi.quadratic_stability(lmi.AffineSystem([[pole]], terms.reshape(-1, 1, 1))).certified


@pytest.mark.parametrize(("pole", "order"), [(0.99, 4), (0.999, 3), (0.9, 6)])
def test_slow_poles_in_companion_form_against_the_exact_steady_gain(pole, order):
    denominator = np.poly([pole] * order)
    exact = float(1 / sum(map(Fraction, denominator)))
    assert exact <= lmi.gamma(control.tf(1, denominator, 1)).upper <= 1.01 * exact


def test_a_time_base_is_never_ignored():
    for system, dt in itertools.product([control.ss(-3, 1, 1, 0), lmi.AffineSystem([[-3]], [[[0.1]]])], [1, -1]):
        with pytest.raises(InputError, match=r"Mixed time bases|dt must"):
            lmi.quadratic_stability(system, dt=dt)


@pytest.mark.parametrize("damping", [1e-3, 1e-4, 3e-5])
def test_a_sharp_resonance_gets_its_gain(damping):
    exact = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert exact <= lmi.gamma(control.tf(1, [1, 2 * damping, 1])).upper <= 1.01 * exact


def test_states_in_wildly_different_units_raise_no_warning():
    system = control.ss([[-2, 2.0**150], [2.0**-150, -2]], [[1], [0]], [[1, 0]], 0)
    assert ssv.peak_mu(system, [ssv.FullBlock(1)]).upper == pytest.approx(2 / 3, rel=1e-3)
