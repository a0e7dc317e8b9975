import math

import control
import numpy as np
import pytest

from robustdc import InputError, SolverError, lmi
from robustdc.lmi import gains


def random_system(seed, n, dt=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    A = A / (1.1 * np.abs(poles).max()) if dt else A - (poles.real.max() + 0.2) * np.eye(n)
    return control.ss(A, rng.normal(size=(n, 2)), rng.normal(size=(2, n)), rng.normal(size=(2, 2)), dt)


def grid_norm(system):
    points = (
        np.exp(1j * np.linspace(0, np.pi, 20001)) if system.dt else 1j * np.append(0, np.geomspace(1e-3, 1e4, 20000))
    )
    response = system.C @ np.linalg.solve(points[:, None, None] * np.eye(system.nstates) - system.A, system.B[None])
    return np.linalg.svd(response + system.D, compute_uv=False).max()


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("n", [1, 3, 8])
def test_gamma_is_the_h_infinity_norm_and_its_certificate_holds(n, dt):
    system = random_system(n, n, dt)
    bound = lmi.gamma(system)
    assert bound.lower <= grid_norm(system) * (1 + 1e-5)
    assert 1 <= bound.upper / grid_norm(system) <= 1 + 1e-4
    A, B, C, D, P = system.A, system.B, system.C, system.D, bound.certificate
    if dt:
        form = np.block([[A.T @ P @ A - P, A.T @ P @ B], [B.T @ P @ A, B.T @ P @ B]])
    else:
        form = np.block([[A.T @ P + P @ A, P @ B], [B.T @ P, np.zeros((2, 2))]])
    form += np.hstack([C, D]).T @ np.hstack([C, D]) - np.diag([0] * n + [bound.upper**2] * 2)
    assert np.linalg.eigvalsh(form).max() < 0 < np.linalg.eigvalsh(P).min()


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize(("time", "gain"), [(1, 1), (1e-6, 1e-6), (1e6, 1e6), (1e4, 1e-8)])
def test_units_change_nothing(solver, time, gain):
    system = control.tf(gain, [time**2, 0.02 * time, 1])
    exact = gain / (0.02 * math.sqrt(1 - 1e-4))
    assert 1 <= lmi.gamma(system, solver=solver).upper / exact <= 1.001


@pytest.mark.parametrize("bound", [lmi.gamma, lmi.peak_gain])
def test_first_order_static_zero_and_unstable_systems(bound):
    assert bound(control.tf(-3, [5, 1])).upper == pytest.approx(3, rel=1e-5)
    assert bound(control.tf(0.2, [1, -0.9], 1)).upper == pytest.approx(2, rel=1e-5)
    assert bound(control.ss([], [], [], [[3, 4]])).upper == pytest.approx(5)
    assert bound(control.ss(-1, 0, 0, 0)).upper == pytest.approx(0, abs=1e-6)
    for system in (control.ss(1, 1, -1, 0), control.ss(0, 1, 1, 0), control.ss(-1.0, 1, 1, 0, 1)):
        assert bound(system).upper == math.inf and not bound(system).certified


@pytest.mark.parametrize("dt", [0, 1])
def test_no_switching_between_vertices_beats_the_peak_bound(dt):
    vertices = [control.ss([[0, 1], [-k, -1]], [[0], [1]], [[1, 0]], [[0.1]]) for k in (1, 1.6)]
    sampled = [system.sample(0.2) for system in vertices]
    bound = lmi.peak_gain(sampled if dt else vertices)
    rng, x, seen = np.random.default_rng(0), np.zeros(2), 0.0
    for system, d in zip(rng.integers(2, size=4000), rng.choice([-1, 1], 400).repeat(10), strict=True):
        seen = max(seen, abs(x[0] + 0.1 * d))
        x = sampled[system].A @ x + sampled[system].B[:, 0] * d
        assert x @ bound.certificate @ x <= 1
    assert bound.upper / 2 < seen <= bound.upper
    assert bound.upper <= lmi.peak_gain(sampled if dt else vertices, search=False).upper


@pytest.mark.parametrize("bound", [lmi.gamma, lmi.peak_gain])
@pytest.mark.parametrize("spoil", [lambda x: 0 * x, lambda x: -x, lambda x: 0.2 * x, lambda x: x[::-1]])
def test_a_wrong_answer_from_the_solver_never_gives_a_wrong_bound(monkeypatch, bound, spoil):
    system, honest = random_system(0, 3), gains.minimise
    monkeypatch.setattr(gains, "minimise", lambda *arguments: spoil(honest(*arguments)))
    try:
        upper = bound(system).upper
    except SolverError as error:
        assert "check" in str(error)
    else:
        assert upper >= grid_norm(system)


@pytest.mark.parametrize(("k", "stable"), [(3.82, True), (3.84, False)])
def test_the_margin_of_quadratic_stability(k, stable):
    # Two stable 2 x 2 matrices share a Lyapunov matrix until their product has a negative eigenvalue: k = 1 + sqrt(8).
    vertices = [np.array([[0, 1], [-2 - shift, -1]]) for shift in (0, k)]
    found = lmi.quadratic_stability(vertices)
    assert found.certified == stable
    assert lmi.gamma([control.ss(A, [[0], [1]], [[1, 0]], 0) for A in vertices]).certified == stable
    if stable:
        assert all(np.linalg.eigvalsh(A.T @ found.certificate + found.certificate @ A).max() < 0 for A in vertices)


def test_the_time_base_decides_stability():
    assert lmi.quadratic_stability([[0.5]], dt=1).certified
    assert not lmi.quadratic_stability([[0.5]]).certified


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lmi.gamma([control.ss(-1, 1, 1, 0), control.ss(0.5, 1, 1, 0, 1)]), "Mixed time bases"),
        (lambda: lmi.gamma([random_system(0, 2), random_system(0, 3)]), "Vertex 1"),
        (lambda: lmi.gamma(control.ss(np.nan, 1, 1, 0)), "non-finite"),
        (lambda: lmi.gamma([]), "vertices"),
        (lambda: lmi.quadratic_stability([[1, 2]]), "square"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
