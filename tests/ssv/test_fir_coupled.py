"""FIR structures with no closed form, against enumeration and a general linear programme."""

import itertools

import numpy as np
import pytest
from scipy import optimize

from robustdc import InputError, ssv


def worst(d, h, dh, covariance, directions):
    return h @ d + dh @ np.abs(d) + np.sqrt(d @ covariance @ d) + np.abs(directions @ d).sum()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("ellipsoid", "parameters", "gap"), [(1, 0, 0.02), (0, 2, 1e-9), (0, 14, 0.1), (1, 1, 0.05)])
def test_against_every_corner_of_the_disturbances(ellipsoid, parameters, gap, scale):
    rng, a = np.random.default_rng(parameters), np.array([2.0, 0.5])
    h, dh, root = scale * rng.normal(size=8), scale * rng.uniform(0, 0.1, 8), scale * rng.normal(size=(8, 8)) / 5
    model = h, dh, ellipsoid * root @ root.T, scale * rng.normal(size=(parameters, 8)) / (1 + parameters)
    found = ssv.fir_worst_case(
        h.reshape(2, 4), dh.reshape(2, 4), a, covariance=model[2], directions=model[3].reshape(-1, 2, 4)
    )
    exact = max(worst(np.repeat(a, 4) * signs, *model) for signs in itertools.product((-1, 1), repeat=8))
    assert found.lower <= exact * (1 + 1e-12) and exact <= found.upper * (1 + 1e-12) <= (1 + gap) * found.lower
    assert worst(found.witness[::-1].T.ravel(), *model) == pytest.approx(found.lower)
    assert found.upper < np.repeat(a, 4) @ (np.abs(h) + dh + np.sqrt(np.diag(model[2])) + np.abs(model[3]).sum(axis=0))


def test_a_round_ellipsoid_adds_the_root_of_the_count():
    found = ssv.fir_worst_case(np.ones(100), covariance=0.25 * np.eye(100))
    assert (found.lower, found.upper) == pytest.approx((105, 105), rel=1e-4)


@pytest.mark.parametrize("rate", [0, 0.05, 0.7, 5])
def test_a_rate_limit_against_a_programme_in_the_steps(rate):
    h, levels = np.sin(np.arange(30) / 2) * 0.9 ** np.arange(30), np.tri(30)
    limits = [(None, None)] + [(-rate, rate)] * 29
    exact = -optimize.linprog(-h @ levels, np.vstack([levels, -levels]), np.full(60, 2.0), bounds=limits).fun
    found = ssv.fir_worst_case(h, 0, 2, rates=rate)
    assert (found.lower, found.upper) == pytest.approx((exact, exact), rel=1e-7)
    assert np.abs(np.diff(found.witness[:, 0])).max() <= rate + 1e-12 and np.abs(found.witness).max() <= 2
    tiny = ssv.fir_worst_case(h, 0, 2, rates=rate, covariance=1e-14 * np.eye(30))
    assert exact <= tiny.upper <= exact * 1.001


def test_no_slow_history_beats_the_bound_of_all_structures_together():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(10, 10)) / 10
    model = rng.normal(size=10), np.full(10, 0.02), root @ root.T, rng.normal(size=(2, 10)) / 4
    found = ssv.fir_worst_case(*model[:2], covariance=model[2], directions=model[3], rates=0.3)
    walks = (rng.uniform(-1, 1, (3000, 1)) + np.cumsum(rng.choice([-0.3, 0.3], (3000, 10)), axis=1)).clip(-1, 1)
    assert (
        max(worst(d, *model) for d in walks) <= found.lower * 1.001 and found.lower <= found.upper < 1.1 * found.lower
    )


def test_zero_models_and_idle_disturbances():
    assert ssv.fir_worst_case([0.0, 0.0], rates=1, covariance=np.zeros((2, 2))).upper == 0
    found = ssv.fir_worst_case([[1, -1], [2, -2], [3, -3]], 0, [0, 1, 1], rates=[0, np.inf, 0.1])
    assert found.upper == pytest.approx(4.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": np.eye(3)}, "2 × 2"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"directions": [1, 2]}, "directions must be shaped"),
        ({"rates": -1}, "rates must"),
        ({"rates": np.nan}, "rates must"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        ssv.fir_worst_case([1, 2], **options)
