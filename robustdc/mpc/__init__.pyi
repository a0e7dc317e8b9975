# The public names. `__init__.py` loads each from here on first use.
from .explicit import ExplicitLaw as ExplicitLaw, Region as Region
from .formulation import Tuning as Tuning, formulate as formulate
from .linear import LinearModel as LinearModel, fit_linear_model as fit_linear_model
from .observer import Observer as Observer
from .partition import explicit_law as explicit_law
from .programme import InfeasibleError as InfeasibleError, Move as Move, ParametricQP as ParametricQP
from .steps import StepModel as StepModel, fit_steps as fit_steps
from .storage import capital_recovery as capital_recovery, storage_volume as storage_volume
