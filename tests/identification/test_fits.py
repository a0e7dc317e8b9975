import dataclasses
import itertools

import control
import numpy as np
import pytest
from scipy.signal import lfilter

from robustdc import InputError, lmi
from robustdc.identification import fit_fir, fit_state_space, prbs, validate

SECOND_ORDER = [0.1, 0.3, 0.2], [1, -1.4, 0.65]


def record(system, noise=0.0, seed=0, samples=511):
    u = prbs(samples)[:, 0]
    return u, lfilter(*system, u) + noise * np.random.default_rng(seed).normal(size=len(u))


def test_a_prbs_has_the_autocorrelation_of_a_maximum_length_sequence():
    u = prbs(200, 2, seed=3)
    assert [u[:, 0] @ np.roll(u[:, 0], lag) for lag in range(255)] == [255] + [-1] * 254
    assert {u[:, 0] @ np.roll(u[:, 1], lag) for lag in range(-100, 100)} == {-1}


def test_fir_of_two_inputs_with_offsets():
    h, u = np.array([[1.0, 0.5, 0.0], [0.0, -2e-6, 1e-6]]), prbs(127, 2) * [1, 1e6] + [5, 0]
    y = sum(lfilter(row, 1, x) for row, x in zip(h, u.T, strict=True)) + 300
    model = fit_fir(u, y, 3)
    assert model.coefficients[0] == pytest.approx(h, abs=1e-11)
    assert model.offset == pytest.approx([300])
    assert model.worst_case([1, 1e6]).upper == pytest.approx(4.5)
    assert validate(model, u, y).fit == pytest.approx([100])


def test_two_standard_errors_cover_95_per_cent():
    h = 0.5 ** np.arange(10)
    models = [fit_fir(*record((h, 1), 0.3, seed, 127), 10) for seed in range(200)]
    assert np.mean([np.abs(m.coefficients - h) <= m.uncertainty for m in models]) == pytest.approx(0.954, abs=0.02)


def test_the_tail_accounts_for_a_short_horizon():
    model = fit_fir(*record(([0.1], [1, -0.9]), samples=4095), 20)
    assert np.abs(model.coefficients).sum() < 0.9
    assert model.worst_case().upper == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("system", "order"), [(([2.0], [1]), 0), (([0, 0.2], [1, -0.8]), 1), (SECOND_ORDER, 2)])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_order_is_found_and_gamma_covers_the_true_system(system, order, noise):
    u, y = record(system, noise)
    model = fit_state_space(u, y, sigmas=3)
    assert model.order == order
    z = np.exp(-1j * np.linspace(0, np.pi, 5000))
    norm = np.abs(np.polyval(system[0][::-1], z) / np.polyval(system[1][::-1], z)).max()
    assert norm * (1 - 1e-6) <= lmi.gamma(model.vertices).upper <= norm * (1.001 + 3 * noise)
    assert validate(model, u, y).fit[0] > 99.99 - 400 * noise


def test_the_fir_of_a_polytope_covers_each_vertex():
    model = fit_state_space(*record(SECOND_ORDER, 0.1), box=True)
    fir = model.to_fir(15)
    assert len(model.vertices) == 32
    for vertex in model.vertices:
        h = control.forced_response(control.ss(*vertex), U=np.eye(1, 400)[0]).outputs
        assert (np.abs(h[:15] - fir.coefficients[0, 0]) <= fir.uncertainty[0, 0] + 1e-12).all()
        assert np.abs(h[15:]).sum() <= fir.tail[0, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_fir(np.ones(50), np.ones(50), 3), "never moves"),
        (lambda: fit_fir(np.sin(np.arange(99)), np.ones(99), 5), "too little excitation"),
        (lambda: fit_fir(prbs(15), np.ones(15), 10), "samples"),
        (lambda: fit_fir(prbs(15), np.ones(14), 2), "outputs has 14"),
        (lambda: fit_state_space(prbs(31), np.where(np.arange(31) == 7, np.nan, 0)), r"non-finite.*\[7\]"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_worst_case_over_the_ellipsoid_against_every_corner_of_the_inputs():
    u = prbs(127, 2)
    model = fit_fir(u, u @ [1, -2] + np.random.default_rng(0).normal(0, 0.5, 127), 3)
    corners = np.array(list(itertools.product((-1, 1), repeat=6))) * np.repeat([1, 3], 3)
    spread = np.sqrt(np.einsum("ij,jk,ik->i", corners, model.covariance[0], corners))
    exact, found = (corners @ model.coefficients.ravel() + 2 * spread).max(), model.worst_case([1, 3], sigmas=2)
    assert found.lower <= exact * (1 + 1e-12) and exact <= found.upper < 1.01 * exact < model.worst_case([1, 3]).upper
    with pytest.raises(InputError, match="needs a covariance"):
        dataclasses.replace(model, covariance=None).worst_case(sigmas=2)
