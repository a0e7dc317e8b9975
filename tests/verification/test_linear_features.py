"""Random linear loops that mix holds, rate limits, sampling, dead times and finite runs, against an exact grid model.

Every hold, period and dead time is a whole number of steps, so the loop is a product of matrices. Its adjoint weighs
each step of each disturbance, and the best history follows from the signs or from a linear programme.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import linalg, optimize, sparse

import robustdc as rdc

STEP, MEMORY = 0.05, 3000


@dataclass
class Loop:
    """`x' = A x + B d + b u`, with `y = x[0]`. The delays and the period are in steps; the first delay is in `d[0]`."""

    A: np.ndarray
    B: np.ndarray
    b: np.ndarray
    gain: float
    reset: float
    period: int
    delays: tuple[int, int]
    items: list
    steps: int | None

    @classmethod
    def drawn(cls, rng):
        lag, speed, damping = 10 ** rng.uniform(-0.3, 0.7), rng.uniform(0.5, 3), 10 ** rng.uniform(-1, 0)
        A = np.array([[-1 / lag, 1 / lag, 0], [0, 0, speed], [0, -speed, -2 * damping * speed]])
        items = [
            rdc.Bounded(
                -1,
                1,
                nominal=rng.choice([0, 0.6]),
                hold=STEP * rng.choice([0, 0, 1, 6, 20, 60]) or None,
                rate=rng.choice([0, 0, 0.03, 0.4]) or None,
            )
            for _ in range(rng.integers(1, 3))
        ]
        B, period = rng.normal(size=(3, len(items))) * [[1], [0], [1]], int(rng.choice([0, 4, 10, 30]))
        delays = int(rng.choice([0, 0, 13, 50])), int(rng.choice([0, 7, 24])) * bool(period)
        gain, reset, steps = rng.uniform(0.2, 0.8), lag * rng.uniform(1, 2), rng.choice([None, None, 600])
        return cls(A, B, np.array([1 / lag, 0, 0]), gain, reset, period, delays, items, steps)

    def problem(self, high):
        names = [f"d{i}" for i in range(len(self.items))]

        def rates(v):
            x, d = [v.y, v.p, v.q], [getattr(v, name) for name in names]
            d[0] = v.piped if self.delays[0] else d[0]
            moves = [self.A[i] @ x + self.B[i] @ np.subtract(d, [x.nominal for x in self.items]) for i in range(3)]
            return dict(zip("ypq", np.add(moves, self.b * v.u), strict=True))

        pipes = zip(("piped", "read"), ("d0", "y"), self.delays, strict=True)
        delays = {name: rdc.Delay(inlet, STEP * count) for name, inlet, count in pipes if count}
        read, period = "read" if self.delays[1] else "y", STEP * self.period or None
        return rdc.Problem(
            rdc.Plant(rates, dict.fromkeys("ypq", 0.0), inputs={"u": 0.0}, delays=delays),
            controllers=[rdc.PI(read, "u", setpoint=0, gain=self.gain, reset=self.reset, period=period)],
            disturbances=dict(zip(names, self.items, strict=True)),
            duration=self.steps and STEP * self.steps,
            limits={"y": (None, high)},
            cost=lambda s: 1.0,
        )

    def matrices(self):
        """Return one step without and with a sample, and the disturbances' part. The states are x, I, u and past y."""
        size, count = 5 + self.delays[1], len(self.items)
        flow = np.zeros((5 + count, 5 + count))
        flow[:3, :3], flow[:3, 5:] = self.A, self.B
        if self.period:
            flow[:3, 4] = self.b
        else:
            flow[:3, 3], flow[:3, 0], flow[3, 0] = self.b, self.A[:, 0] - self.gain * self.b, -self.gain / self.reset
        moved, step, sample = linalg.expm(flow * STEP), np.eye(size, k=-1), np.eye(size)
        step[:6] = 0
        step[:5, :5], step[5:6, 0] = moved[:5, :5], 1
        if self.period:
            read = size - 1 if self.delays[1] else 0
            sample[3, read] -= self.gain * STEP * self.period / self.reset
            sample[4] = sample[3] - self.gain * np.eye(size)[read]
        return step, step @ sample, moved[:5, 5:]

    def truth(self):
        """Return the highest y over ends that cover all phases; None if the loop does not forget in time."""
        step, sampled, pushes = self.matrices()
        holds = [round((item.hold or STEP) / STEP) for item in self.items]
        last = self.steps or MEMORY + 1200
        ends = last - np.arange(math.lcm(self.period or 1, *holds))
        adjoint, weights = np.zeros((len(ends), len(step))), np.zeros((len(ends), last + self.delays[0], len(holds)))
        for k in reversed(range(last)):
            adjoint[ends == k + 1, 0] = 1
            weights[:, k] = adjoint[:, :5] @ pushes
            adjoint = adjoint @ (sampled if self.period and not k % self.period else step)
        if not self.steps and np.abs(weights[:, : last - MEMORY]).sum() > 1e-4 * np.abs(weights).sum():
            return None
        weights[:, :last, 0] = weights[:, self.delays[0] :, 0].copy()
        held = [np.add.reduceat(weights[:, :last, i], np.arange(0, last, x), axis=1) for i, x in enumerate(holds)]
        rough = sum(np.abs(x).sum(axis=1) for x in held)
        picks = {rough.argmax(), *range(0, len(ends), max(len(ends) // 4, 1))}
        return max(sum(map(best_sum, self.items, (x[pick] for x in held), holds)) for pick in picks)


def best_sum(item, weights, hold):
    low, high = item.low - item.nominal, item.high - item.nominal
    if not item.rate:
        return np.maximum(weights * low, weights * high).sum()
    changes, most = sparse.eye(len(weights)) - sparse.eye(len(weights), k=-1), item.rate * hold * STEP
    rule, bounds = optimize.LinearConstraint(changes, -most, most), optimize.Bounds(low, high)
    return weights @ optimize.milp(-weights / np.abs(weights).max(), constraints=rule, bounds=bounds).x


def found_share(seed):
    rng = np.random.default_rng(seed)
    while (truth := (loop := Loop.drawn(rng)).truth()) is None:
        pass
    result = rdc.verify(loop.problem(0.98 * truth))
    return str(result.status), result.signals["y"].worst_found[1] / truth


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=pytest.mark.slow if seed < 4 or seed == 65 else pytest.mark.study)
        for seed in range(100)
    ],
)
def test_the_search_reaches_the_grid_model(seed):
    status, share = found_share(seed)
    assert status == "violated" and 0.99 < share < 1.03  # the grid's own truth is slightly low
