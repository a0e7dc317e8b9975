"""The table of docs/enclosure.md: which loops are proved, for what share of their disturbances, and how tightly."""

import numpy as np
from measuring import once

import robustdc as rdc
from robustdc import enclosure
from robustdc.simulation.loop import ClosedLoop


def problem(dynamics, states, inputs, loops, disturbances, **uncertain):
    return rdc.Problem(
        rdc.Plant(dynamics, states=states, inputs=inputs),
        controllers=loops,
        disturbances={name: rdc.Bounded(*ends) for name, ends in disturbances.items()},
        uncertain={name: rdc.Interval(*ends) for name, ends in uncertain.items()},
        cost=lambda s: 0.0,
    )


def tank(loops, z, **uncertain):
    def balances(v):
        return {"V": v.Fh + v.Fc - v.z * np.sqrt(v.V), "T": (v.Fh * (v.Th - v.T) + v.Fc * (298 - v.T)) / v.V}

    return problem(balances, {"V": 1.0, "T": 330.0}, {"Fc": 0.2, "z": z}, loops, {"Th": (350, 390)}, **uncertain)


def two_loop_tank():
    loops = [
        rdc.PI("T", "Fc", setpoint=347.0, gain=-0.0101, reset=10.0),
        rdc.PI("V", "z", setpoint=0.90068, gain=-30.0, reset=0.5),
    ]
    return tank(loops, 0.3, Fh=(0.05, 0.15))


def one_loop_tank():
    return tank([rdc.PI("T", "Fc", setpoint=321.0, gain=-1.0, reset=5.0)], 0.11, Fh=(0.05, 0.15))


def exothermic_reactor(**options):
    def balances(v):
        rate = 7.2e10 * np.exp(-8750 / v.T) * v.c
        return {"c": 1 - v.c - rate, "T": v.Tf - v.T + 209.2 * rate + 2.092 * (v.Tc - v.T)}

    loops = [rdc.PI("T", "Tc", setpoint=350.0, gain=10.0, reset=1.0, **options)]
    return problem(balances, {"c": 0.5, "T": 350.0}, {"Tc": 300.0}, loops, {"Tf": (340, 360)})


def van_de_vusse():
    def balances(v):
        return {"a": v.F * (v.a0 - v.a) - 50 * v.a - 10 * v.a**2, "b": 50 * v.a - (100 + v.F) * v.b}

    loops = [rdc.PI("b", "F", setpoint=1.0, gain=20.0, reset=0.03)]
    return problem(balances, {"a": 2.5, "b": 1.0}, {"F": 25.0}, loops, {"a0": (9, 11)})


def williams_otto():
    def balances(v):
        first = 1.6599e6 * np.exp(-6666.7 / v.T) * v.a * v.b
        second = 7.2117e8 * np.exp(-8333.3 / v.T) * v.b * v.c
        third = 2.6745e12 * np.exp(-11111 / v.T) * v.c * v.p
        out = (v.Fa + 4.787) / 2105
        return {
            "a": v.Fa / 2105 - out * v.a - first,
            "b": 4.787 / 2105 - out * v.b - first - second,
            "c": 2 * first - 2 * second - third - out * v.c,
            "p": second - third / 2 - out * v.p,
        }

    return problem(balances, {"a": 0.09, "b": 0.39, "c": 0.015, "p": 0.11}, {"T": 362.85}, [], {"Fa": (1.52, 2.13)})


def evaporator():
    def balances(v):
        heat = 0.16 * (v.F1 + 50) * (0.1538 * v.P100 + 90 - (boiling := 0.5616 * v.P + 0.3126 * v.X + 48.43))
        vapour = (heat - 0.07 * v.F1 * (boiling - 40)) / 38.5
        condensed = 6.84 * (0.507 * v.P + 30) / (1 + 6.84 / (0.14 * v.F200)) / 38.5
        return {"L": (v.F1 - vapour - v.F2) / 20, "X": (v.F1 * v.X1 - v.F2 * v.X) / 20, "P": (vapour - condensed) / 4}

    loops = [
        rdc.PI("L", "F2", setpoint=1.0, gain=-3.0, reset=40.0),
        rdc.PI("X", "P100", setpoint=25.0, gain=2.0, reset=30.0),
    ]
    inputs = {"F2": 2.0, "P100": 194.7, "F200": 208.0}
    return problem(balances, {"L": 1.0, "X": 25.0, "P": 50.5}, inputs, loops, {"F1": (9.5, 10.5), "X1": (4.5, 5.5)})


def chemostat():
    def balances(v):
        growth = 0.53 * v.s / (0.12 + v.s) * v.x
        return {"x": growth - 0.3 * v.x, "s": 0.3 * (v.feed - v.s) - growth / 0.4}

    return problem(balances, {"x": 1.5, "s": 0.16}, {}, [], {"feed": (3.4, 4.6)})


def tanks_in_series():
    def balances(v):
        return {"h1": v.u + v.inflow - np.sqrt(v.h1), "h2": (np.sqrt(v.h1) - v.k * np.sqrt(v.h2)) / 2}

    loops = [rdc.PI("h2", "u", setpoint=1.0, gain=1.0, reset=6.0)]
    return problem(balances, {"h1": 1.0, "h2": 1.0}, {"u": 0.5}, loops, {"inflow": (0.3, 0.7)}, k=(0.9, 1.1))


def heat_exchanger():
    def balances(v):
        duty = 2 * v.F**0.8 * (v.wall - v.T)
        return {"T": v.F * (20 - v.T) + duty, "wall": (v.Q - duty) / 3}

    loops = [rdc.PI("T", "Q", setpoint=60.0, gain=4.0, reset=4.0)]
    return problem(balances, {"T": 60.0, "wall": 80.0}, {"Q": 40.0}, loops, {"F": (0.75, 1.25)})


def neutralisation():
    def balances(v):
        return {"x": v.base - v.acid - v.x, "pH": (7 + np.arcsinh(v.x / 0.02) / np.log(10) - v.pH) / 0.1}

    loops = [rdc.PI("pH", "base", setpoint=7.0, gain=0.1, reset=1.0)]
    return problem(balances, {"x": 0.0, "pH": 7.0}, {"base": 1.0}, loops, {"acid": (0.95, 1.05)})


def clipped_level():
    loops = [rdc.PI("h", "valve", setpoint=2.0, gain=-2.0, reset=None, clip=(0.0, 0.65))]
    return problem(lambda v: {"h": v.F - v.valve * np.sqrt(v.h)}, {"h": 2.0}, {"valve": 0.5}, loops, {"F": (0.4, 1.0)})


def pendulum():
    def motion(v):
        return {"angle": v.speed, "speed": v.torque + v.wind - np.sin(v.angle) - v.speed}

    loops = [rdc.PI("angle", "torque", setpoint=1.0, gain=0.5, reset=3.0)]
    return problem(motion, {"angle": 1.0, "speed": 0.0}, {"torque": 0.8}, loops, {"wind": (-0.2, 0.2)})


#: Each loop, with the signals to report.
LOOPS = {
    "two-loop tank": (two_loop_tank, ["V", "T", "Fc", "z"]),
    "one-loop tank": (one_loop_tank, ["V", "T", "Fc"]),
    "exothermic reactor": (exothermic_reactor, ["T", "c", "Tc"]),
    "the same, sampled": (lambda: exothermic_reactor(period=0.01), ["T", "c", "Tc"]),
    "the same, clip that acts": (lambda: exothermic_reactor(clip=(294.0, 320.0)), ["T", "c", "Tc"]),
    "Van de Vusse reactor": (van_de_vusse, ["a", "b", "F"]),
    "Williams-Otto reactor": (williams_otto, ["a", "b", "c", "p"]),
    "evaporator": (evaporator, ["L", "X", "P"]),
    "chemostat": (chemostat, ["x", "s"]),
    "two tanks in series": (tanks_in_series, ["h1", "h2", "u"]),
    "heat exchanger": (heat_exchanger, ["T", "Q"]),
    "neutralisation": (neutralisation, ["pH", "base"]),
    "level, valve that saturates": (clipped_level, ["h", "valve"]),
    "pendulum": (pendulum, ["angle", "torque"]),
}


def arguments(case, names):
    """Return the loop, the ends of its parameters and the rows of its signals."""
    loop, items = ClosedLoop(case), case.uncertain.values()
    rows = [loop.equations.signals.labels.index(name) for name in names]
    return loop, np.array([x.low for x in items]), np.array([x.high for x in items]), rows


def worst_found(case, names, share):
    """Return the ranges that the worst-case search reaches with this share of the disturbances."""
    items = case.disturbances.items()
    narrower = {k: rdc.Bounded(*(x.nominal + share * (end - x.nominal) for end in (x.low, x.high))) for k, x in items}
    result = rdc.verify(case.replace(disturbances=narrower, limits=dict.fromkeys(names, (-1e9, 1e9))), {})
    return np.array([result.signals[name].worst_found for name in names]).T


def row(title, build, names):
    case = build()
    given = arguments(case, names)
    largest = enclosure.largest_share(*given).share
    # At the largest share the iteration only just closes, so the tightness is given a little below it.
    share = 1.0 if largest == 1 else 0.8 * largest
    proof, seconds = once(lambda: enclosure.enclose(*given, share=share))
    found = worst_found(case, names, share)
    if (found[0] < proof.ranges[0]).any() or (found[1] > proof.ranges[1]).any():
        raise AssertionError(f"{title}: the search reached {found}, outside the proved {proof.ranges}")
    ratios = np.diff(proof.ranges, axis=0)[0] / np.diff(found, axis=0)[0]
    widths = ", ".join(f"{name} {ratio:.2f}" for name, ratio in zip(names, ratios, strict=True))
    cells = len(proof.certificate.cells)
    return f"| {title} | {100 * largest:.0f} % | {widths} | {cells} | {1e3 * seconds:.0f} |"


if __name__ == "__main__":
    print("| loop | share proved | proved width / width found | cells | ms |\n|---|---|---|---|---|")
    for title, (build, names) in LOOPS.items():
        print(row(title, build, names), flush=True)
