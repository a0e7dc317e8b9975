"""Uncertain linear models from input and output records.

Records are shaped (samples, channels), and a flat array is one channel. Output sample k answers input samples up to k.
"""

from robustdc.identification.excitation import prbs
from robustdc.identification.fir import RobustFIR, fit_fir
from robustdc.identification.identified import Identification
from robustdc.identification.logged import identify
from robustdc.identification.state_space import UncertainStateSpace, fit_state_space
from robustdc.identification.validation import Validation, validate

__all__ = [
    "Identification",
    "RobustFIR",
    "UncertainStateSpace",
    "Validation",
    "fit_fir",
    "fit_state_space",
    "identify",
    "prbs",
    "validate",
]
