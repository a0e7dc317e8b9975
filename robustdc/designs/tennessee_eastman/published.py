"""The designs of Ricardez-Sandoval 2008, chapter 5, as printed. What a table leaves out keeps Ricker's setting."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Published:
    """A design for the case `case`, with the total and the operating cost that the source prints, in $/yr."""

    case: str
    decisions: dict[str, float]
    cost: float
    operating: float


def _operation(*values: float) -> dict[str, float]:
    tunings = [f"{loop}_{part}" for loop in ("purge", "level", "pressure", "temperature") for part in ("gain", "reset")]
    return dict(zip(["pressure_sp", "level_sp", "temperature_sp", "production_sp", *tunings], values, strict=False))


def _reactor(volume: float, *values: float) -> dict[str, float]:
    return {"reactor_volume": volume, **_operation(*values)}


def _elsewhere(volumes: tuple[float, float], levels: tuple[float, float], a: float, c: float) -> dict[str, float]:
    # The rows "yA" and "yAC" of the table are the percentages of A and of C in the reactor's feed.
    names = ("separator_volume", "stripper_volume", "separator_level_sp", "stripper_level_sp", "A_share_sp", "AC_sp")
    return dict(zip(names, (*volumes, *levels, 100 * a / (a + c), a + c), strict=True))


#: By table. Tables 5.5 and 5.12 print no tunings, and Table 5.5 has its operating and variability costs swapped.
PUBLISHED = {
    "5.5": Published("te-reactor-a", _reactor(2972.4, 2600, 63.2, 117, 23.11), 1.6813e6, 0.6193e6),
    "5.8": Published(
        "te-reactor-ab",
        _reactor(2414.1, 2859.4, 53.5, 120.3, 23.3, 4.58e-2, 7.48e-3, 1.49, 64.11, -8.07e-4, 59.6, -7.43, 7.17),
        1.8878e6,
        0.6162e6,
    ),
    "5.9": Published(
        "te-reactor-ab",
        _reactor(2972.8, 2856.2, 70, 124.92, 23.4, 6.86e-2, 5e-4, 1.13, 78.6, -8.21e-4, 16.34, -19.38, 4.15),
        1.6977e6,
        0.6966e6,
    ),
    "5.10": Published(
        "te-tuning-only",
        _operation(2893.83, 38.16, 125, 23.32, 1.76e-2, 7.74e-4, 1.5, 75.63, -1e-3, 59.52, -8.42, 15),
        1.9190e6,
        0.8742e6,
    ),
    "5.11": Published(
        "te-reactor-uncertain",
        _reactor(3000, 2600, 47.4, 120.2, 23.98, 0.1, 5e-4, 0.6, 77.85, -2.18e-4, 60, -12.64, 15),
        3.2320e6,
        0.8320e6,
    ),
    "5.12 A": Published(
        "te-plant-a",
        _reactor(3000, 2652.92, 51.2, 119.6, 23.31)
        | _elsewhere((3351.12, 193.14), (60, 55.9), 37.20, 16.47)
        | {"G_sp": 53.88},
        1.6000e6,
        0.6660e6,
    ),
    "5.12 AB": Published(
        "te-plant-ab",
        _reactor(2759.15, 2858.75, 64.04, 122.17, 23.31) | _elsewhere((3879.31, 100.44), (52.75, 58.52), 32.64, 13.80),
        1.8780e6,
        0.6450e6,
    ),
}
