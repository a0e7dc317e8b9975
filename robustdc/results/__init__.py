"""What the studies return."""

from robustdc.results.parts import (
    Coverage,
    Iteration,
    LimitResult,
    Published,
    SignalResult,
    Status,
    Violation,
    Witness,
    plain_words,
)
from robustdc.results.proof import Proof, shortfall_of
from robustdc.results.result import Result, decisions_in, outcome_of
from robustdc.results.series import Comparison, Sweep
from robustdc.results.trajectory import Trajectory

__all__ = [
    "Comparison",
    "Coverage",
    "Iteration",
    "LimitResult",
    "Proof",
    "Published",
    "Result",
    "SignalResult",
    "Status",
    "Sweep",
    "Trajectory",
    "Violation",
    "Witness",
    "decisions_in",
    "outcome_of",
    "plain_words",
    "shortfall_of",
]
