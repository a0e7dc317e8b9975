"""Whole-process time and memory of the designs under MPC, and the explicit law against the online programme."""

import sys

import numpy as np
from measuring import report, seconds

from robustdc import mpc

CASES = ("mpc-tank", "propane-column", "mpc-cstr", "propane-column-trays", "cogeneration", "binary-column")


def explicit():
    """The power loop of Diangelakis 2017, Eq. 19 and Table 10."""
    model = mpc.LinearModel(0.9799, 0.006328, 7.839, E=6.516e-8, period=0.1)
    limits = {"limits": {"x[0]": (0, 5), "u": (0.01, 1), "P": (0, 11)}, "move_limits": {"u": (-0.1, 0.1)}}
    tuning = mpc.Tuning(horizon=3, moves=3, output_weight=31.25, move_weight=0.1, **limits)
    programme = mpc.formulate(model, tuning, inputs=["u"], outputs=["P"], measured=["De"])
    box = {"x[0]": (0, 5), "u.previous": (0.01, 1), "De": (1500, 5000), "P": (0, 11), "P.setpoint": (0, 11)}
    law = mpc.explicit_law(programme, box)
    points = np.random.default_rng(0).uniform([0, 0.01, 1500, 3, 3], [0.5, 1, 5000, 8, 8], (500, 5))
    gap = max(np.abs(law(x) - programme.solve(x).inputs).max() for x in points)
    print(f"{len(law.regions)} regions in {seconds(lambda: mpc.explicit_law(programme, box), 1):.2f} s; gap {gap:.1e}")
    for name, solver in {"explicit": law, "online": programme.solve}.items():
        print(f"{name}: {seconds(lambda solver=solver: list(map(solver, points))) / len(points) * 1e6:.0f} µs a move")


if __name__ == "__main__":
    explicit()
    for case in sys.argv[1:] or CASES:
        report("design", case)
