import itertools

import numpy as np
import pytest

from robustdc import InputError, ssv


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("scale", [1, 1e-7, 1e7])
def test_the_sdp_equals_the_sum(solver, scale):
    rng = np.random.default_rng(0)
    model = scale * rng.normal(size=(2, 5)), scale * rng.uniform(0, 0.3, (2, 5)) * [0, 1, 1, 1, 1], [2, 0.5]
    exact, bound = ssv.fir_worst_case(*model), ssv.fir_worst_case(*model, solver=solver)
    assert 1 <= bound.upper / exact.upper <= 1 + 1e-4
    assert (bound.certificate > 0).all()


def test_the_sum_equals_enumeration_and_the_witness_reaches_it():
    h, dh, a = np.array([[1.0, -0.5], [-0.2, 0.3]]), np.array([[0.1, 0.2], [0.3, 0.0]]), np.array([[2.0], [3.0]])
    signs = [np.reshape(corner, (2, 2)) for corner in itertools.product((-1, 1), repeat=4)]
    bound = ssv.fir_worst_case(h, dh, a[:, 0])
    assert bound.upper == pytest.approx(max(((h + beta * dh) * a * d).sum() for beta in signs for d in signs))
    final = [sum(np.convolve(bound.witness[:, q], (h + beta * dh)[q])[1] for q in (0, 1)) for beta in signs]
    assert max(final) == pytest.approx(bound.lower)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3]), "shaped"),
        (([1], -1), "negative"),
        (([np.nan],), "non-finite"),
        ((np.ones(99),), "at most 60"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        ssv.fir_worst_case(*arguments, solver="clarabel")
