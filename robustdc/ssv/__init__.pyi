# The public names. `__init__.py` loads each from here on first use.
from .analysis import Band as Band
from .blocks import ComplexScalar as ComplexScalar, FullBlock as FullBlock, RealScalar as RealScalar
from .disk import disk_margin as disk_margin
from .fir import FIRWorstCase as FIRWorstCase, fir_worst_case as fir_worst_case
from .matrix import MuBound as MuBound, mu as mu, skewed_mu as skewed_mu
from .parametric import uncertain_system as uncertain_system
from .peak import peak_mu as peak_mu, stability_margin as stability_margin, worst_case_gain as worst_case_gain
from .results import DiskMargin as DiskMargin, PeakBound as PeakBound, StabilityMargin as StabilityMargin
from .scalings import Scalings as Scalings
from .sweep import MuSweep as MuSweep, mu_sweep as mu_sweep
from .uncertain import (
    Dynamics as Dynamics,
    Parameter as Parameter,
    UncertainSystem as UncertainSystem,
    feedback as feedback,
    state_space as state_space,
    uncertain_matrix as uncertain_matrix,
)
