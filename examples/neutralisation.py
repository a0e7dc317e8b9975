"""Size a tank that neutralises an acid stream, with a reagent valve that saturates. Minutes, litres and mol/L."""

import numpy as np

import robustdc as rdc

BUFFER = 2e-3  # mol/L; sets how steep the titration curve is

problem = rdc.Problem(
    rdc.Plant(
        lambda v: {"excess": (v.base * v.reagent - v.acid * v.flow - (v.flow + v.reagent) * v.excess) / v.volume},
        states={"excess": 0.0},  # base less acid
        inputs={"reagent": 2.0},
        outputs={"pH": lambda v: 7 + np.arcsinh(v.excess / (0.2 * BUFFER)) / np.log(10)},
        constants={"flow": 50.0},
    ),
    controllers=[rdc.PI("pH", "reagent", setpoint="pH_sp", gain="gain", reset="reset", clip=(0, 2.7))],
    disturbances={"acid": rdc.Bounded(0.015, 0.025)},
    uncertain={"base": rdc.Interval(0.48, 0.55)},
    decisions={
        "volume": rdc.Real(50, 20_000, start=5000),
        "pH_sp": rdc.Real(6.5, 7.5, start=7.2),
        "gain": rdc.Real(0.01, 0.4, start=0.1),
        "reset": rdc.Real(5, 100, start=30),
    },
    limits={"pH": (6.2, 7.8)},
    cost=lambda s: 40 * s.volume**0.6,
    name="neutralisation",
)

if __name__ == "__main__":
    print(rdc.design(problem))
