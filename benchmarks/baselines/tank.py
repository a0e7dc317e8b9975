"""The two-loop mixing tank in plain Python. A design is `(Vsp, KcV, tauV, Tsp, KcT, tauT)`."""

import math

import numpy as np

SIGNALS = ("V", "T", "Fc", "z")
LIMITS = np.array([[0.9, 300, 0.0015, 0], [np.inf, 370, 2, 1]])
DECISIONS = ("Vsp", "KcV", "tauV", "Tsp", "KcT", "tauT")
RANGES = np.array([[0.9, -30, 0.5, 300, -40, 0.5], [5, -0.1, 10, 370, -0.01, 10]])
START = np.array([1.5, -2, 5, 330, -1, 5])
FLOWS = (0.05, 0.15)
COLD, HOT, AMPLITUDE = 298.0, 370.0, 20.0


def rest(design, Fh):
    """Return the steady state: `V`, `T`, and the integrals that hold `Fc` and `z`. These are the signals too."""
    V, T = design[0], design[3]
    Fc = Fh * (HOT - T) / (T - COLD)
    return np.array([V, T, Fc, (Fh + Fc) / math.sqrt(V)])


def signals(x, design):
    """Return `SIGNALS` for the states `x`, along their first axis."""
    Vsp, KcV, _, Tsp, KcT, _ = design
    return np.array([x[0], x[1], x[2] + KcT * (Tsp - x[1]), x[3] + KcV * (Vsp - x[0])])


def rates(_, x, design, Fh, Th):
    (V, T, Fc, z), (Vsp, KcV, tauV, Tsp, KcT, tauT) = x.tolist(), design
    cooling, opening = KcT * (Tsp - T), KcV * (Vsp - V)
    Fc, V = Fc + cooling, max(V, 1e-9)
    return (
        Fh + Fc - (z + opening) * math.sqrt(V),
        (Fh * (Th - T) + Fc * (COLD - T)) / V,
        cooling / tauT,
        opening / tauV,
    )
