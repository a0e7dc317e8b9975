"""The mixing tank of Ricardez-Sandoval 2008 with what that source left open: MPC, and the choice of the loops."""

from __future__ import annotations

from typing import Any

import robustdc as rdc
from robustdc.designs.mixing_tank import one_loop, two_loops


def under_mpc() -> rdc.Problem:
    """One unconstrained MPC holds temperature and volume, and two of its weights are decisions."""
    tank = two_loops()
    at = {"Th": 370, "Fh": 0.1, "T": 330, "V": 1.0}
    model = rdc.linearised_model(tank.plant, ["Fc", "z"], ["T", "V"], at=at, period=0.25)
    weights: dict[str, Any] = {"output_weight": ["T_weight", 1.0], "move_weight": [0.1, "z_weight"]}
    return tank.replace(
        controllers=[rdc.MPC(model, {"T": "Tsp", "V": "Vsp"}, ["Fc", "z"], horizon=6, **weights)],
        decisions={
            **{name: tank.decisions[name] for name in ("Vsp", "Tsp")},
            "T_weight": rdc.Real(1e-7, 1, start=1e-4),
            "z_weight": rdc.Real(1e-4, 100, start=0.2),
        },
        name="mixing-tank-mpc",
        description=f"{tank.description} The MPC and its tuning are assumed.",
    )


def with_structure() -> rdc.Problem:
    """Whether the outlet valve is fixed or holds the volume is the decision `loops`."""
    tanks = {1: one_loop(), 2: two_loops()}
    return tanks[1].replace(
        decisions={"loops": rdc.Choice([1, 2])},
        configure=lambda c: {"controllers": tanks[c.loops].controllers, "decisions": tanks[c.loops].decisions},
        name="mixing-tank-structure",
    )


CASES = {
    "mixing-tank-mpc": (under_mpc, "The mixing tank under MPC, with its weights among the decisions"),
    "mixing-tank-structure": (with_structure, "The mixing tank with the number of loops as a decision"),
}
