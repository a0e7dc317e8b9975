"""Every variable of the closed loop as an expression of its states, disturbances and parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from robustdc.model.equations import Equations, Layout
from robustdc.simulation.symbols import column, symbols


def symbolic_values(
    equations: Equations, arguments: Sequence[Any], at_rest: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return `Equations.values` of the symbols `z`, `d` and `p`."""
    layout = Layout(equations.actuated)
    unknown = ca.SX.sym("u", len(layout.labels))

    def settled(before: Any, after: Any) -> bool:
        return not ca.depends_on(column(np.asarray(before, dtype=object).ravel()), unknown)

    z, d, p = map(symbols, arguments)
    return equations.values(z, d, p, at_rest=at_rest, actuated=layout.unpack(symbols(unknown)), settled=settled)
