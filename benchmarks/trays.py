"""A binary column with any number of trays, at constant relative volatility and molar flows, with two PI loops."""

import numpy as np

import robustdc as rdc


def column(trays):
    """The volatility falls with the trays, so that the separation stays about the same."""
    volatility, feed = 1.5 ** (40 / trays), trays // 2
    reflux = 2.7 * 0.5 / (volatility - 1)
    holdup, above = 0.5, np.arange(1, trays + 1) > feed

    def balances(v):
        x, liquid = v.x, v.L + v.F * ~above  # what flows down from stages 1 to `trays`
        y = volatility * x[:-1] / (1 + (volatility - 1) * x[:-1])
        down = liquid * x[1:] - v.V * y
        gain = np.concatenate([down, [-(v.V - v.L) * x[-1]]]) - np.concatenate([[(v.L + v.F - v.V) * x[0]], down])
        return {"x": (gain + v.F * v.zF * (np.arange(trays + 1) == feed)) / holdup}

    size = trays / 40
    return rdc.Problem(
        rdc.Plant(balances, {"x": 1 / (1 + 99 ** np.linspace(1, -1, trays + 1))}, {"L": reflux, "V": reflux + 0.5}),
        controllers=[
            rdc.PI(f"x[{trays}]", "L", setpoint=0.99, gain=30, reset=20 * size),
            rdc.PI("x[0]", "V", setpoint=0.01, gain=-30, reset=20 * size),
        ],
        disturbances={"F": rdc.Bounded(0.9, 1.1), "zF": rdc.Bounded(0.45, 0.55)},
        limits={f"x[{trays}]": (0.97, None), "x[0]": (None, 0.03)},
        cost=lambda s: s.V.nominal,
    )
