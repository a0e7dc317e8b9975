"""Among three intervals the screen's sample is thin, so it must climb from more than its best point."""

import numpy as np
import pytest

import robustdc as rdc


@pytest.mark.parametrize("seed", [1, 2])
def test_a_hill_on_an_edge_is_higher_than_the_best_corner(seed):
    def rates(v):
        return {"y": v.feed * v.activity * (np.exp(-(((v.T - 0.3) / 0.12) ** 2)) + 0.92 * v.T**6) - v.y}

    uncertain = {"T": rdc.Interval(0, 1), "feed": rdc.Interval(0.5, 1), "activity": rdc.Interval(0.5, 1)}
    problem = rdc.Problem(
        rdc.Plant(rates, {"y": 0.3}), uncertain=uncertain, limits={"y": (None, 0.97)}, cost=lambda s: 0
    )
    assert rdc.verify(problem, seed=seed).signals["y"].worst_found[1] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_slow_tank_does_not_hide_a_loop_that_is_unstable_on_an_edge(seed):
    # Lags of 4, tau and 1 have the ultimate gain (5 + tau) (4 + 5 tau) / (4 tau) - 1. Its least is 11.25, at tau = 2.
    def rates(v):
        return {"x": -(v.K * v.z + v.x) / 4, "y": (v.x - v.y) / v.tau, "z": (v.y - v.z) / v.lag, "s": (v.y - v.s) / 1e3}

    problem = rdc.Problem(
        rdc.Plant(rates, dict.fromkeys("xyzs", 0.0)),
        uncertain={"K": rdc.Interval(6, 11.5), "tau": rdc.Interval(0.8, 6), "lag": rdc.Interval(0.5, 1)},
        limits={"s": (-1, 1)},
        cost=lambda s: 0,
    )
    (violation,) = rdc.verify(problem, seed=seed).violations
    gain, tau, lag = (violation.witness.parameters[name] for name in ("K", "tau", "lag"))
    assert np.roots(np.polyadd(np.polymul([4, 1], np.polymul([tau, 1], [lag, 1])), [gain])).real.max() > 0
