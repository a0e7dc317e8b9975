"""Operating cost (Downs and Vogel 1993), and capital and variability costs (Ricardez-Sandoval 2008, section 5.3)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustdc.designs.tennessee_eastman.properties import FT3_PER_M3, KG_PER_LB, MOLAR_MASS, D, G, H

HOURS_PER_YEAR = 8760
#: Of each of G and H, in kg/h.
DEMAND = 7038.0

_PRICES = np.array([2.206, 0.0, 6.177, 22.06, 14.56, 17.89, 30.44, 22.94])  # $/kmol
# The sources give no design pressure. This is the reactor's working limit, in bar.
_DESIGN_PRESSURE = 28.95


def operating_cost(measured: Mapping[str, Any], product: Any) -> Any:
    """Return the losses in the purge and in `product` lbmol/h of product, plus power and steam, in $/h."""
    purge = 44.79 * measured["purge_flow"] * (_PRICES @ measured["purge_analysis"]) / 100
    impurities = KG_PER_LB * product * (_PRICES[D:G] @ measured["product_analysis"][D:G]) / 100
    return purge + impurities + 0.0536 * measured["compressor_power"] + 0.0318 * measured["steam_flow"]


def capital_cost(*volumes: float) -> float:
    """Return the yearly charge in $ for vessels of these volumes in ft³, each four diameters long."""
    pressure = math.log(_DESIGN_PRESSURE)
    factor = 0.2 * (360 / 315) * 5946 * (19.82 - 12.55 * pressure + 2.36 * pressure**2)
    return factor * sum((volume / FT3_PER_M3 / math.pi) ** (2.1 / 3) for volume in volumes)


def variability_cost(g_flow: float, h_flow: float) -> float:
    """Return the worth in $/h of what is made beyond the demand at rest, so that the worst dip still meets it."""
    return float(sum(_PRICES[i] * (flow - DEMAND) / MOLAR_MASS[i] for i, flow in ((G, g_flow), (H, h_flow))))
