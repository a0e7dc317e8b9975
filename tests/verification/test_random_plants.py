"""Random plants are designed, and each verified design is tested by a search that shares nothing with the library."""

import numpy as np
import pytest

import robustdc as rdc

CELLS, LIMIT = 150, 1.0


class RandomPlant:
    """Two to four states with damping from 0.1 up. Odd seeds are nonlinear, and every third has a PI loop."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.order = n = int(rng.integers(2, 5))
        modes = np.diag(-rng.uniform(0.4, 2.5, n))
        if rng.random() < 0.7:
            frequency = rng.uniform(0.7, 2.5)
            decay = max(0.25, frequency * rng.uniform(0.1, 0.6))
            modes[:2, :2] = [[-decay, frequency], [-frequency, -decay]]
        basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.A, self.b, self.c = basis @ modes @ basis.T, rng.normal(size=n), rng.normal(size=n)
        self.c /= np.linalg.norm(self.c)
        self.mixing = rng.normal(size=(n, n)) / n
        self.bend, self.skew = (seed % 2) * rng.uniform(0.05, 0.2, 2)
        self.spread, self.low = rng.uniform(0, 0.15), -rng.uniform(0.5, 1)
        self.controlled = seed % 3 == 0

    def rates(self, x, d, u, k, size):
        """States are on the last axis."""
        feed = (d + self.skew * d * d) / size
        shift = np.tanh(x @ self.mixing.T) ** 2
        return x @ self.A.T + self.spread * k * (x @ self.mixing) + self.bend * shift + feed * self.b + u * self.c

    def problem(self):
        plant = rdc.Plant(
            lambda v: {"x": self.rates(v.x, v.d, v.u, v.k, v.size)},
            states={"x": np.zeros(self.order)},
            inputs={"u": 0.0},
            outputs={"y": lambda v: v.x @ self.c},
        )
        tuning = {"gain": rdc.Real(0.3, 2, start=1)} if self.controlled else {}
        return rdc.Problem(
            plant,
            controllers=[rdc.PI("y", "u", setpoint=0, gain="gain", reset=1.0)] if self.controlled else [],
            disturbances={"d": rdc.Bounded(self.low, 1, nominal=0)},
            uncertain={"k": rdc.Interval(-1, 1)},
            decisions={"size": rdc.Real(0.01, 100, start=20), **tuning},
            limits={"y": (-LIMIT, LIMIT)},
            cost=lambda s: s.size + (0.3 * s.gain if self.controlled else 0),
        )

    def run(self, at, profiles, k, duration):
        """Return y after each Runge-Kutta step, shaped (steps, profiles), for one value of k per profile."""
        gain, steps = at.get("gain", 0.0), round(duration / 12)
        h = duration / CELLS / steps

        def closed(z, d):
            y = z[:, :-1] @ self.c
            u = -gain * (y + z[:, -1])
            return np.column_stack([self.rates(z[:, :-1], d[:, None], u[:, None], k[:, None], at["size"]), y])

        z, seen = np.zeros((len(profiles), self.order + 1)), []
        for d in profiles.T.repeat(steps, axis=0):
            k1 = closed(z, d)
            k2 = closed(z + h / 2 * k1, d)
            k3 = closed(z + h / 2 * k2, d)
            z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + closed(z + h * k3, d))
            seen.append(z[:, :-1] @ self.c)
        return np.array(seen)

    def brute_force(self, at, seed, duration):
        """Return the largest |y| from random switching, then from flipping every cell of a profile in turn."""
        rng = np.random.default_rng(seed)
        flips = rng.random((400, CELLS)) < np.geomspace(0.01, 0.5, 400)[:, None]
        profiles = np.where((flips.cumsum(axis=1) + np.arange(400)[:, None]) % 2, 1.0, self.low)
        worst = np.abs(self.run(at, profiles, rng.uniform(-1, 1, 400), duration)).max()
        signs, k = np.repeat([-1.0, 1.0], 3), np.tile([-1.0, 0.0, 1.0], 2)
        best, neighbours = np.zeros((6, CELLS)), np.eye(CELLS + 1, CELLS, k=-1, dtype=bool)
        for _ in range(4):
            other = np.where(best > 0, self.low, 1.0)
            trials = np.where(neighbours, other[:, None], best[:, None]).reshape(-1, CELLS)
            y = self.run(at, trials, k.repeat(CELLS + 1), duration)
            worst, final = max(worst, np.abs(y).max()), signs[:, None] * y[-1].reshape(6, -1)
            best = np.where(final[:, 1:] > final[:, :1], other, np.where(best == 0, self.low, best))
        return worst


def design_and_attack(seed):
    plant = RandomPlant(seed)
    result = rdc.design(plant.problem(), ("mu-sim", "mu")[seed // 6 % 2], seed=seed)
    assert result.verified
    durations = (24, 72) if plant.controlled else (24,)  # integral action can leave a slow tail
    reached = max(plant.brute_force(result.decisions, seed, duration) for duration in durations)
    assert reached <= LIMIT * (1 + 2e-4)  # the allowance is for this file's fixed-step integration
    # That search must be strong enough to mean something.
    assert reached >= 0.9 * np.abs(result.signals["y"].worst_found).max()


@pytest.mark.parametrize("seed", [0, 1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_no_verified_design_falls(seed):
    design_and_attack(seed)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(200))
def test_none_of_200_verified_designs_falls(seed):
    design_and_attack(seed)
