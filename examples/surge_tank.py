"""Size a surge tank and tune its level loop, so that a swinging feed never overflows it or upsets the unit downstream.

Run it with `python examples/surge_tank.py`, or with `robustdc design examples/surge_tank.py`. Hours, m and m³.
"""

import numpy as np

import robustdc as rdc

problem = rdc.Problem(
    rdc.Plant(
        lambda v: {"level": (v.feed - v.outflow) / v.area},
        states={"level": 2.0},
        inputs={"valve": 0.5},
        outputs={"outflow": lambda v: v.Cv * v.valve * np.sqrt(v.level)},
    ),
    controllers=[rdc.PI("level", "valve", setpoint="level_sp", gain="gain", reset="reset")],
    disturbances={"feed": rdc.Bounded(8, 12)},
    uncertain={"Cv": rdc.Interval(11, 14)},
    decisions={
        "area": rdc.Real(0.5, 20, start=8),
        "level_sp": rdc.Real(1, 4, start=2),
        "gain": rdc.Real(-0.5, -0.02, start=-0.1),
        "reset": rdc.Real(1, 20, start=5),
    },
    limits={"level": (0.8, 4), "valve": (0.05, 0.95), "outflow": (7.8, 12.2)},
    cost=lambda s: {"shell": 900 * s.area**0.5 * s.level.max, "base": 300 * s.area},
    name="surge-tank",
)

if __name__ == "__main__":
    print(rdc.design(problem))
