"""Model predictive control on arrays: prediction models, the online quadratic programme and its explicit law.

To put a controller into a `Problem`, use `robustdc.MPC` or `robustdc.StepMPC`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
