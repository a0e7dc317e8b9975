"""What is proved of one design."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from robustdc._stored import Stored, rebuilt
from robustdc._version import __version__
from robustdc.results.viewable import Viewable


@dataclass(frozen=True, repr=False)
class Proof(Stored, Viewable):
    """What is proved of one design on the nonlinear plant. Where there is no proof, that says nothing against it.

    Attributes
    ----------
    problem, decisions
        What was examined.
    holds
        Whether every limit and constraint is proved, for all time and all admissible disturbances and parameters.
    share
        The largest share of the disturbances' ranges, on either side of rest, for which they are. One if `holds`.
    reason
        Why they are not proved; empty if they are.
    signals
        Each watched signal's proved `(low, high)` under the whole ranges, or None where there is no proof.
    signals_at_share
        The same under `share` of the ranges.
    limits
        Each watched signal's limits, with None for an open end.
    notes
        What else the reader should know.
    seconds, version
        The time spent, and the version of robustdc.
    units
        The problem's, by name.
    """

    problem: str
    decisions: dict[str, Any]
    holds: bool
    share: float
    reason: str
    signals: dict[str, tuple[float, float] | None]
    signals_at_share: dict[str, tuple[float, float] | None]
    limits: dict[str, tuple[float | None, float | None]]
    notes: list[str] = field(default_factory=list)
    seconds: float = 0.0
    version: str = __version__
    units: dict[str, str] = field(default_factory=dict)
    _noun = "proof"

    def __str__(self) -> str:
        lines = [f"{self.problem}: {'proved' if self.holds else 'not proved'}"]
        lines += [f"  {name} stays within {x[0]:.6g} to {x[1]:.6g}" for name, x in self.signals.items() if x]
        return "\n".join([*lines, *(f"  {x}" for x in [*shortfall_of(self), *self.notes])])

    __repr__ = __str__

    def _content(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def _from_content(cls, data: Mapping[str, Any]) -> Self:
        proof: Self = rebuilt(cls, data)
        return proof


def shortfall_of(proof: Proof) -> list[str]:
    """Return sentences on why a proof does not hold, and on how much is proved."""
    share = math.floor(1000 * proof.share) / 10  # rounding up would claim too much
    part = [f"The limits are proved for {share:g} % of the disturbances' ranges."] * bool(share)
    return [] if proof.holds else [f"No proof: {proof.reason}.", *part]
