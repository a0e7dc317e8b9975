"""Simulated plants that are known only through their logs, and a judge of tunings that does not use the library."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import cont2discrete, lfilter

import robustdc as rdc
from robustdc.identification import identify

VALVE, LOAD, OUTPUT = 50.0, 20.0, 70.0
SWING, VALVE_ROOM, OUTPUT_ROOM, RESET = 2.0, 5.0, 2.2, 8.0


@dataclass(frozen=True)
class Truth:
    """Transfer functions in 1/z from the valve and from the load, as (numerator, denominator)."""

    valve: tuple
    load: tuple
    noise_pole: float = 0.0

    @classmethod
    def drawn(cls, rng):
        """Return lags with dead time. One in four has a second lag behind the valve, and half have coloured noise."""
        lags = [rng.uniform(6, 12), *rng.uniform(1.5, 3, int(rng.random() < 0.25))]
        valve = held(rng.uniform(0.6, 1.0), lags, rng.integers(3))
        return cls(valve, held(rng.uniform(0.8, 1.4), lags[:1], rng.integers(3)), rng.choice([0.0, 0.6]))

    def log(self, rng, count=400, noise=0.15, swing=3):
        """Return an open-loop test with random steps in the valve and the load, which begins away from rest."""
        u, d = (size * rng.choice([-1.0, 1.0], count + 60).repeat(8)[: count + 60] for size in (5, swing))
        e = lfilter([noise * np.sqrt(1 - self.noise_pole**2)], [1, -self.noise_pole], rng.normal(size=len(u)))
        y = lfilter(*self.valve, u) + lfilter(*self.load, d) + e
        return {"valve": VALVE + u[60:], "load": LOAD + d[60:], "y": OUTPUT + y[60:]}

    def reach(self, gain, reset, *, load):
        """Return how far the output and the valve can move as the load or the set point swings: the loop's l1 norms."""
        (b, a), pulse = self.valve, np.eye(1, 4000)[0]
        law, integrator = gain * np.array([1 + 1 / reset, -1]), [1, -1]
        closed = np.polynomial.polynomial.polyadd(np.convolve(a, integrator), np.convolve(b, law))
        if np.abs(np.roots(closed)).max() >= 1:
            return np.inf, np.inf
        upset = lfilter(*self.load, pulse) if load else pulse
        output = np.convolve(a, integrator) if load else np.convolve(b, law)
        return tuple(SWING * np.abs(lfilter(x, closed, upset)).sum() for x in (output, np.convolve(a, law)))


def held(gain, lags, delay):
    """Return lags in series behind a hold and a dead time."""
    b, a, _ = cont2discrete(([gain], np.poly(-1 / np.array(lags)) * np.prod(lags)), 1.0)
    return np.append(np.zeros(delay), b[0]), a


def tuning_problem(plant):
    """Return the search for the PI tuning that keeps the output closest, within the valve's room."""
    return rdc.Problem(
        plant,
        controllers=[rdc.PI("y", "valve", setpoint=OUTPUT, gain="gain", reset="reset", period=1.0)],
        disturbances={"load": rdc.Bounded(LOAD - SWING, LOAD + SWING)},
        decisions={"gain": rdc.Real(0.1, 10, start=0.5), "reset": rdc.Real(3, 60, start=15)},
        limits={"valve": (VALVE - VALVE_ROOM, VALVE + VALVE_ROOM)},
        cost=lambda s: s.y.max - OUTPUT,
    )


def tracking_problem(plant):
    """Return the search for the highest gain with which a swinging set point leaves the valve within its room."""
    return rdc.Problem(
        plant,
        controllers=[rdc.PI("y", "valve", setpoint="wanted", gain="gain", reset=RESET, period=1.0)],
        disturbances={"wanted": rdc.Bounded(OUTPUT - SWING, OUTPUT + SWING)},
        decisions={"gain": rdc.Real(0.1, 10, start=0.5)},
        limits={"valve": (VALVE - VALVE_ROOM, VALVE + VALVE_ROOM), "y": (OUTPUT - OUTPUT_ROOM, OUTPUT + OUTPUT_ROOM)},
        cost=lambda s: 1 / s.gain,
    )


def trial(seed, *, load):
    """Return the design from the logs of a random plant, and what its tuning does on that plant."""
    rng = np.random.default_rng(seed)
    truth = Truth.drawn(rng)
    model = identify(truth.log(rng, swing=3 * load), inputs=["valve", "load"] if load else "valve", outputs="y")
    result = rdc.design((tuning_problem if load else tracking_problem)(rdc.Plant.from_identified(model)))
    return result, *truth.reach(result.decisions["gain"], result.decisions.get("reset", RESET), load=load)
