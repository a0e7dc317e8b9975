"""One gravity-drained tank, given as a python-control system and as a black-box simulator. Hours, m and m³."""

import control
import numpy as np
from scipy.integrate import odeint

import robustdc as rdc


def level_rate(level, feed, valve, area):
    return (feed - 12 * valve * np.sqrt(level)) / area


system = control.nlsys(
    lambda t, x, u, params: level_rate(x, u[0], u[1], params["area"]),
    states=["level"],
    inputs=["feed", "valve"],
    params={"area": 5.0},
)


def simulator(v, duration):
    """Stands for any program that advances a state over a time with its inputs held."""
    arguments = v.feed, v.valve, v.area
    return {"level": odeint(lambda h, t: level_rate(h, *arguments), v.level, [0, duration], rtol=1e-10)[-1, 0]}


def sizing(plant, period=None):
    return rdc.Problem(
        plant,
        controllers=[rdc.PI("level", "valve", setpoint=2.0, gain=-0.3, reset=2.0, period=period)],
        disturbances={"feed": rdc.Bounded(8, 12)},
        decisions={"area": rdc.Real(1, 20, start=10)},
        limits={"level": (1.6, 2.4)},
        cost=lambda s: s.area,
    )


problem = sizing(rdc.Plant.from_control(system, guesses={"level": 2.0, "valve": 0.5}))
black_box = sizing(rdc.Plant.from_simulator(simulator, {"level": 2.0}, {"valve": 0.5}, period=0.5), period=0.5)

if __name__ == "__main__":
    print(rdc.design(problem))
    print(rdc.design(black_box))
