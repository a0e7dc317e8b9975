"""Stability and gain bounds for polytopes of linear systems, by quadratic Lyapunov functions.

The solver only proposes a Lyapunov matrix. Each bound is worked out from that matrix in NumPy, so it holds whatever
the solver claimed.
"""

from robustdc.lmi.affine import AffineSystem
from robustdc.lmi.gains import GainBound, gamma, peak_gain
from robustdc.lmi.stability import Stability, quadratic_stability

__all__ = ["AffineSystem", "GainBound", "Stability", "gamma", "peak_gain", "quadratic_stability"]
