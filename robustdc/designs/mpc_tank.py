"""The tank of Diangelakis 2017, Eqs. 11 to 13: the largest swing in inflow that one MPC can follow. Seconds and m³."""

from __future__ import annotations

import numpy as np

import robustdc as rdc


def controller() -> rdc.MPC:
    """Eq. 12 and Table 3. As printed, the input matrices break the mass balance; a factor of 1e-3 restores it."""
    return rdc.MPC(
        rdc.mpc.LinearModel(0.9980, -0.2536e-3, 109.9320, E=0.1003e-3, period=0.01),
        {"V": "V_sp"},
        ["a"],
        measured=["F_in"],
        horizon=10,
        output_weight=10,
        input_weight=1e-7,
        weigh_last=False,
        limits={"x[0]": (-1e3, 1e3), "a": (0, 1), "V": (0, "V_tank")},
    )


def tank() -> rdc.Problem:
    """Cyclic operation, with the mean relative error of the volume at most 1 %."""
    outputs = {
        "F_in": lambda v: v.F_nom + v.F_dev * v.wave,
        "V_sp": lambda v: v.F_nom + v.F_dev,
        "V_tank": lambda v: 1.02 * v.V_sp,
        "error": lambda v: np.abs(v.V - v.V_sp) / v.V_sp,
        "headroom": lambda v: v.V_tank - v.V,
    }
    return rdc.Problem(
        rdc.Plant(lambda v: {"V": v.F_in - v.a * v.V}, {"V": 2.0}, {"a": 0.75}, outputs=outputs),
        controllers=[controller()],
        disturbances={"wave": rdc.Sinusoid(0, 1, period=1, duration=1)},
        cyclic=True,
        decisions={"F_dev": rdc.Real(0, 5, start=0.5), "F_nom": rdc.Real(0.6, 5, start=1.5)},
        limits={"V": (0, 10), "V_tank": (None, 10), "headroom": (0, None)},
        constraints={
            "mean error": rdc.Constraint(lambda s: s.error.mean, high=0.01),
            "least inflow": rdc.Constraint(lambda s: s.F_nom - s.F_dev, low=0),
            "largest inflow": rdc.Constraint(lambda s: s.F_nom + s.F_dev, high=5),
        },
        cost=lambda s: -s.F_dev,
        units={"V": "m³", "V_tank": "m³", "headroom": "m³", "F_nom": "m³/s", "F_dev": "m³/s", "time": "s"},
        name="mpc-tank",
        description="Published (Diangelakis 2017): the plant, the controller's model (with a lost factor of 1e-3 "
        "restored), its tuning and the limit on the error. Assumed: the bounds on the inflow, from the controller's "
        "range. Calibrated: the tank is 2 % larger than the set point, as in the source's answer.",
    )


CASES = {"mpc-tank": (tank, "Tank in cyclic operation under constrained MPC; the largest swing in inflow")}
