"""Size a steam-heated exchanger whose outlet temperature is measured late, down a pipe. Minutes, °C, kg, kJ and m²."""

import robustdc as rdc


def balances(v):
    heat = v.U * v.area * (v.T_wall - v.T)
    return {
        "T": (v.flow * 4.18 * (v.T_in - v.T) + heat) / (4.18 * 60 * v.area),
        "T_wall": (2200 * v.steam - heat) / (40 * v.area),
    }


problem = rdc.Problem(
    rdc.Plant(
        balances,
        states={"T": 60.0, "T_wall": 100.0},
        inputs={"steam": 8.0},
        delays={"T_measured": rdc.Delay("T", "delay")},
        constants={"U": 60.0, "flow": 100.0},
    ),
    controllers=[rdc.PI("T_measured", "steam", setpoint=60, gain="gain", reset="reset")],
    disturbances={"T_in": rdc.Bounded(14, 26)},
    uncertain={"delay": rdc.Interval(0.4, 0.8)},
    decisions={
        "area": rdc.Real(2, 40, start=20),
        "gain": rdc.Real(0.01, 3, start=0.1),
        "reset": rdc.Real(1, 60, start=10),
    },
    limits={"T": (57.5, 62.5), "T_wall": (None, 125), "steam": (0, 11)},
    cost=lambda s: 2500 * s.area**0.65,
    name="heat-exchanger",
)

if __name__ == "__main__":
    print(rdc.design(problem))
