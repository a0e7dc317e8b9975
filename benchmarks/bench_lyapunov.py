"""Verified designs by `gamma` and `peak` beside those by `mu`, in CPU time with the model compiled."""

from functools import partial

import numpy as np
from measuring import once

import robustdc as rdc


def reactor():
    """An exothermic stirred tank with a clipped temperature loop. Minutes, litres and K."""

    def balances(v):
        reaction, dilution = 7.2e10 * np.exp(-8750 / v.T) * v.Ca, 100 / v.V
        cooling = v.UA0 * (v.V / 100) ** (2 / 3) * (v.T - v.Tc) / v.V
        return {
            "Ca": dilution * (v.Caf - v.Ca) - reaction,
            "T": dilution * (v.Tf - v.T) + (5e4 * reaction - cooling) / 239,
        }

    return rdc.Problem(
        rdc.Plant(balances, states={"Ca": 0.5, "T": 350}, inputs={"Tc": 300}),
        controllers=[rdc.PI("T", "Tc", setpoint="Tsp", gain="Kc", reset="Ti", clip=(250, 350))],
        disturbances={"Tf": rdc.Bounded(345, 355), "Caf": rdc.Bounded(0.95, 1.05)},
        uncertain={"UA0": rdc.Interval(4.5e4, 5.5e4)},
        decisions={
            "V": rdc.Real(50, 300, start=100),
            "Tsp": rdc.Real(330, 370, start=350),
            "Kc": rdc.Real(0.5, 20, start=5),
            "Ti": rdc.Real(0.2, 10, start=1),
        },
        limits={"T": (None, 355), "Ca": (None, 0.5)},
        cost=lambda s: 1000 * s.V**0.6 + 100 * (350 - s.Tc.min),
        name="reactor",
    )


if __name__ == "__main__":
    for problem in (rdc.designs.load("mixing-tank-1"), rdc.designs.load("mixing-tank-2"), reactor()):
        for method in ("mu", "gamma"):  # so that neither compiling nor an import is counted
            rdc.analyze(problem, {}, method)
        print(problem.name)
        timed = {method: once(partial(rdc.design, problem, method)) for method in ("mu", "gamma", "peak")}
        for method, (result, seconds) in timed.items():
            print(
                f"  {method:<6}{seconds:6.1f} s, {seconds / timed['mu'][1]:4.1f} times that of mu; "
                f"cost {result.cost:.6g}, {result.status} after {result.repairs} repairs"
            )
