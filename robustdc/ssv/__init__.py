"""The structured singular value, and worst cases that it bounds.

An upper bound is worked out in NumPy from its scalings, and a lower bound from its perturbation, so neither rests on
what a solver claimed.
"""

from robustdc.ssv.blocks import ComplexScalar, FullBlock, RealScalar
from robustdc.ssv.fir import FIRWorstCase, fir_worst_case
from robustdc.ssv.matrix import MuBound, mu, skewed_mu
from robustdc.ssv.parametric import UncertainSystem, uncertain_system
from robustdc.ssv.peak import Band, PeakBound, StabilityMargin, peak_mu, stability_margin, worst_case_gain
from robustdc.ssv.scalings import Scalings
from robustdc.ssv.sweep import MuSweep, mu_sweep

__all__ = [
    "Band",
    "ComplexScalar",
    "FIRWorstCase",
    "FullBlock",
    "MuBound",
    "MuSweep",
    "PeakBound",
    "RealScalar",
    "Scalings",
    "StabilityMargin",
    "UncertainSystem",
    "fir_worst_case",
    "mu",
    "mu_sweep",
    "peak_mu",
    "skewed_mu",
    "stability_margin",
    "uncertain_system",
    "worst_case_gain",
]
