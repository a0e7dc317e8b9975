"""The structured singular value, and worst cases that it bounds."""

from robustdc.ssv.fir import FIRWorstCase, fir_worst_case

__all__ = ["FIRWorstCase", "fir_worst_case"]
