"""Stability and gain bounds for polytopes of linear systems, by quadratic Lyapunov functions.

The solver only proposes a Lyapunov matrix. Each bound is worked out from that matrix in NumPy, so it holds whatever
the solver claimed.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
