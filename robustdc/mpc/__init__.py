"""Model predictive control on arrays: prediction models, the online quadratic programme and its explicit law.

To put a controller into a `Problem`, use `robustdc.MPC` or `robustdc.StepMPC`.
"""

from robustdc.mpc.explicit import ExplicitLaw, Region
from robustdc.mpc.formulation import Tuning, formulate
from robustdc.mpc.linear import LinearModel, fit_linear_model
from robustdc.mpc.observer import Observer
from robustdc.mpc.partition import explicit_law
from robustdc.mpc.programme import InfeasibleError, Move, ParametricQP
from robustdc.mpc.steps import StepModel, fit_steps
from robustdc.mpc.storage import capital_recovery, storage_volume

__all__ = [
    "ExplicitLaw",
    "InfeasibleError",
    "LinearModel",
    "Move",
    "Observer",
    "ParametricQP",
    "Region",
    "StepModel",
    "Tuning",
    "capital_recovery",
    "explicit_law",
    "fit_linear_model",
    "fit_steps",
    "formulate",
    "storage_volume",
]
