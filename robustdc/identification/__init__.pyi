# The public names. `__init__.py` loads each from here on first use.
from .excitation import prbs as prbs
from .fir import RobustFIR as RobustFIR, fit_fir as fit_fir
from .identified import Identification as Identification
from .logged import identify as identify
from .state_space import UncertainStateSpace as UncertainStateSpace, fit_state_space as fit_state_space
from .validation import Validation as Validation, validate as validate
