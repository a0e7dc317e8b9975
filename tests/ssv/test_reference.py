"""Outside reference cases, read from the folder that the environment variable ROBUSTDC_REFERENCE names."""

import json
import math
import os
from pathlib import Path

import control
import numpy as np
import pytest

from robustdc import lmi, ssv

FOLDER = os.environ.get("ROBUSTDC_REFERENCE", "")
pytestmark = pytest.mark.skipif(not FOLDER, reason="ROBUSTDC_REFERENCE does not name a folder of reference cases")


def cases(name):
    return {case["id"]: case for case in json.loads((Path(FOLDER) / f"{name}.json").read_text("utf-8"))}


def blocks(listed):
    return [
        ssv.RealScalar(x["rows"]) if x["type"] == "real_scalar" else ssv.FullBlock(x["rows"], x["cols"]) for x in listed
    ]


def system(matrices):
    return control.ss(*(matrices[name] for name in ("A", "B", "C", "D", "dt")))


def test_matrices():
    for case in cases("mu_matrices").values():
        found = ssv.mu(np.array(case["M"]["re"]) + 1j * np.array(case["M"]["im"]), blocks(case["blocks"]))
        (expected,) = case["expected"].values()
        assert found.lower <= found.upper == pytest.approx(expected, rel=case["rtol"])
        assert "mu" not in case["expected"] or found.lower == pytest.approx(expected, rel=case["rtol"])


def test_distillation():
    plain, skewed = cases("mu_systems")["distillation"], cases("mu_systems")["distillation_skewed"]
    N, listed, grid = system(plain["N"]), blocks(plain["blocks"]), np.logspace(-3, 3, 61)
    for key, part, structure in [("mu_RP", N, listed), ("mu_RS", N[:2, :2], listed[:2]), ("NP", N[2:, 2:], listed[2:])]:
        assert ssv.mu_sweep(part, structure, grid).upper.max() == pytest.approx(plain["expected"][key], rel=2e-4)
        # Nominal performance peaks below the grid: at zero the weight is 0.5 / 1e-5, the sensitivity 1e-5 / 0.70001.
        peak, expected = ssv.peak_mu(part, structure), plain["computed"].get(f"{key}_off_grid", 0.5 / 0.70001)
        assert expected <= peak.upper and (peak.lower, peak.upper) == pytest.approx([expected] * 2, rel=2e-4)
    for key, structure in [("skewed_mu_peak", listed[2:]), ("with_two_scalar_fixed_blocks", listed[:2])]:
        gain, expected = ssv.worst_case_gain(N, structure), skewed["computed"][key]
        assert expected <= gain.upper and (gain.lower, gain.upper) == pytest.approx([expected] * 2, rel=2e-4)


def test_satellite():
    case = cases("mu_systems")["satellite_T"]
    structures = {
        "full": [ssv.FullBlock(2, 2)],
        "two_complex": [ssv.ComplexScalar(1)] * 2,
        "two_real": [ssv.RealScalar(1)] * 2,
        "repeated_real": [ssv.RealScalar(2)],
    }
    for key, structure in structures.items():
        found = ssv.mu(system(case["N"])(0), structure)
        assert (found.lower, found.upper) == pytest.approx([case["expected_derived"][key]] * 2, rel=1e-6, abs=1e-5)


def test_norms():
    for case in cases("norms").values():
        plant, expected = system(case["system"]), case["expected"].get("hinf", math.inf)
        for found in (lmi.gamma(plant), lmi.gamma(plant, constant=True), ssv.worst_case_gain(plant, [])):
            assert (found.lower, found.upper) == pytest.approx([expected] * 2, rel=2e-4)
            assert found.certified == math.isfinite(expected)


def test_quadratic_stability():
    assert lmi.quadratic_stability(cases("quadratic_stability")["msd_certified"]["vertices"]).certified
    case = cases("quadratic_stability")["zelentsovsky"]
    for share in (0.999, 1.001):
        term = share * case["expected_derived"]["kmax"] / 2 * np.array(case["A1"])
        for count in (1, 20):
            family = lmi.AffineSystem(case["A0"] + term, [term / count] * count)
            assert lmi.quadratic_stability(family).certified == (share < 1)
