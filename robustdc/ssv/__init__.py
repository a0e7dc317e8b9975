"""The structured singular value, and worst cases that it bounds.

An upper bound is worked out in NumPy from its scalings, and a lower bound from its perturbation, so neither rests on
what a solver claimed.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
