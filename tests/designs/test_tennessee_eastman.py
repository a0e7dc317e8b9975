"""The Tennessee Eastman model against Downs and Vogel (1993), Ricker (1995, 1996) and Ricardez-Sandoval (2008)."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import robustdc as rdc
from robustdc.designs import tennessee_eastman as te
from robustdc.designs.tennessee_eastman import economics, flowsheet
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.model.equations import Layout
from robustdc.model.namespace import Namespace
from robustdc.model.problem import design_of
from robustdc.worst_case.elite import EliteSet
from robustdc.worst_case.frank_wolfe import final_deviation
from robustdc.worst_case.global_search import GlobalSearch, search_round
from robustdc.worst_case.linear import LinearWorstCase
from robustdc.worst_case.settings import SearchSettings
from robustdc.worst_case.switching_times import waveform_of

# fmt: off
BASE_CASE = [
    10.40491389, 4.363996017, 7.570059737, 0.4230042431, 24.15513437, 2.942597645, 154.3770655, 159.186596, 2.808522723,
    63.75581199, 26.74026066, 46.38532432, 0.2464521543, 15.20484404, 1.852266172, 52.44639459, 41.20394008,
    0.569931776, 0.4306056376, 0.0079906200783, 0.9056036089, 0.016054258216, 0.7509759687, 0.088582855955,
    48.27726193, 39.38459028, 0.3755297257, 107.7562698, 29.77250546, 88.32481135, 23.03929507, 62.85848794,
    5.546318688, 11.92244772, 5.555448243, 0.9218489762, 94.59927549, 77.29698353, 63.05263039, 53.97970677,
    24.64355755, 61.30192144, 22.21, 40.06374673, 38.1003437, 46.53415582, 47.44573456, 41.10581288, 18.11349055, 50.0,
]
BASE_MEASUREMENTS = [
    0.25052, 3664.0, 4509.3, 9.3477, 26.902, 42.339, 2705.0, 75.0, 120.4, 0.33712, 80.109, 50.0, 2633.7, 25.160, 50.0,
    3102.2, 22.949, 65.731, 230.31, 341.43, 94.599, 77.297, 32.188, 8.8933, 26.383, 6.8820, 18.776, 1.6567, 32.958,
    13.823, 23.978, 1.2565, 18.579, 2.2633, 4.8436, 2.2986, 0.017866, 0.83570, 0.098577, 53.724, 43.828,
]
SYMBOLS = {
    "zA": "feed_A", "zB": "feed_B", "T2": "D_feed_temperature", "T4": "AC_feed_temperature", "a1": "A_supply",
    "a4": "AC_supply", "Tir": "reactor_coolant_inlet", "Tis": "condenser_coolant_inlet", "k1": "G_activity",
    "k2": "H_activity", "xi_c": "steam_excess", "xi_r": "coil_fouling", "xi_s": "condenser_fouling",
    "xi_7": "outlet_restriction",
}
# fmt: on


def open_loop(x, u=None, **constants):
    """Return the 50 derivatives, the 41 measurements in the paper's order, and all outputs."""
    plant, x = te.plant(), np.array(x)
    layout, commands = Layout(plant.states), dict(zip(plant.inputs, x[38:] if u is None else u, strict=True))
    v = Namespace({**flowsheet.CONSTANTS, **constants, **layout.unpack(x), **commands})
    y = plant.outputs(v)
    analyses = y["reactor_feed_analysis"][:6], y["purge_analysis"], y["product_analysis"][3:]
    return np.array(layout.pack(plant.dynamics(v))), np.concatenate([list(y.values())[:20], x[36:38], *analyses]), y


def at_rest(compiled, decisions):
    point = compiled.operating_point(design_of(compiled.problem, decisions), compiled.uncertainty.nominal())
    return point, dict(zip(compiled.loop.equations.signals.labels, point.nominal, strict=True))


@pytest.fixture(scope="module")
def whole_plant():
    return CompiledProblem(rdc.designs.load("te-plant-a"))


def test_the_base_case():
    rates, measurements, outputs = open_loop(BASE_CASE)
    assert np.abs(rates).max() < 1e-3  # the published state is rounded
    assert measurements == pytest.approx(BASE_MEASUREMENTS, rel=5e-5)
    assert outputs["operating_cost"] == pytest.approx(170.6, abs=0.05)
    assert [outputs["G_flow"], outputs["H_flow"]] == pytest.approx([7037.0, 7037.1], abs=0.05)


def test_the_open_loop_is_unstable_and_stiff():
    x = np.array(BASE_CASE)
    slopes = [(open_loop(x + h, x[38:])[0] - open_loop(x - h, x[38:])[0]) / (2 * h.sum()) for h in np.diag(1e-6 * x)]
    poles = np.sort_complex(np.linalg.eigvals(slopes))
    assert poles[[-1, -3]] == pytest.approx([3.065 + 5.084j, 0.025 + 0.155j], abs=1e-3)
    assert poles[0] == pytest.approx(-1968, abs=0.5)


def test_mode_1_as_published():
    rates, _, outputs = open_loop(Layout(flowsheet.MODE_1).pack(flowsheet.MODE_1))
    assert np.abs(rates).max() < 0.011
    assert outputs["operating_cost"] == pytest.approx(114.31, abs=0.005)


def test_off_nominal_states_match_the_original_simulator():
    folder = os.environ.get("ROBUSTDC_REFERENCE")
    if not folder:
        pytest.skip("ROBUSTDC_REFERENCE does not name the folder of outside reference data")
    cases = json.loads((Path(folder) / "tennessee_eastman_states.json").read_text("utf-8"))["cases"]
    assert cases
    for case in cases:
        volumes = dict(zip(("reactor_volume", "separator_volume", "stripper_volume"), case["volumes_ft3"], strict=True))
        rates, y, _ = open_loop(case["x"], case["u"], **volumes, **{SYMBOLS[k]: x for k, x in case["d"].items()})
        assert rates == pytest.approx(case["dxdt"], rel=1e-7, abs=1e-7)
        assert y == pytest.approx(case["y"], rel=1e-7, abs=1e-7)


def test_the_closed_loop_at_rickers_settings(whole_plant):
    point, rest = at_rest(whole_plant, {})
    assert whole_plant.loop.exact
    assert (len(point.state), len(whole_plant.free)) == (67, 46)
    assert rest["operating_cost"] == pytest.approx(114.076, abs=5e-4)
    assert [rest["G_flow"], rest["H_flow"]] == pytest.approx([7031.7, 7041.2], abs=0.05)
    assert point.linear.poles.real.max() == pytest.approx(-0.081, abs=5e-4)
    assert economics.capital_cost(1300, 3500, 156.5) == pytest.approx(105_967, abs=1)


@pytest.mark.parametrize("table", ["5.5", "5.8", "5.9", "5.10", "5.12 A", "5.12 AB"])
def test_published_operating_costs(whole_plant, table):
    design = te.PUBLISHED[table]
    assert 8760 * at_rest(whole_plant, design.decisions)[1]["operating_cost"] == pytest.approx(
        design.operating, rel=2e-3
    )


@pytest.mark.slow
def test_the_worst_dip_is_found_where_the_linear_critical_profile_shows_none(whole_plant):
    point, rows = at_rest(whole_plant, {})[0], whole_plant.spec.rows
    side, linear = (0, whole_plant.spec.names.index("H_flow")), LinearWorstCase(point, rows)
    assert linear.deviation[side] == pytest.approx(194, abs=1)
    assert final_deviation(point, linear.profile(*side), rows[side[1]], -1) < 20  # a valve shuts on the way
    margins = np.full((2, len(rows)), np.inf)
    margins[side] = 0
    search = GlobalSearch(design_of(whole_plant.problem), whole_plant.uncertainty.nominal(), None, margins, EliteSet())
    for _ in range(2):
        (search,) = search_round(whole_plant, [search], SearchSettings.brief, 0)
    history = waveform_of(point, search.elite.maxima[side][0].sequence)
    assert np.abs(history.start - 0.485).max() <= 0.01 + 1e-12
    assert history.times[:-1] / 0.2 == pytest.approx(np.round(history.times[:-1] / 0.2))
    times, values = history.table()
    run = rdc.simulate(whole_plant.problem, times=times, disturbances={"feed_A": values[:, 0]})
    dip = run["H_flow"][0] - run["H_flow"][-1]
    assert dip > 150
    assert final_deviation(point, history, rows[side[1]], -1) == pytest.approx(dip, rel=1e-3)
    assert search.elite.highest(side) == pytest.approx(dip, rel=1e-2)  # it steers by runs at a tolerance of 1e-3


@pytest.mark.slow
def test_a_short_study_finds_the_least_production_that_meets_the_demand():
    problem = rdc.designs.load("te-steps-reactor")
    problem = problem.replace(decisions={name: problem.decisions[name] for name in ("production_sp", "pressure_sp")})
    result = rdc.design(problem, "pse-trust")
    assert result.verified
    assert result.cost_parts["capital"] == pytest.approx(105_967, abs=1)
    lowest = min(result.signals[name].worst_found[0] for name in ("G_flow", "H_flow"))
    assert 7038 <= lowest < 7040
    less = {**result.decisions, "production_sp": result.decisions["production_sp"] - 0.01}
    assert rdc.verify(problem, less).status == "violated"


def upset():
    """Return the plant at Ricker's settings under the original's disturbances 1, 2, 4 and 7."""
    names = ("feed_A", "feed_B", "reactor_coolant_inlet", "AC_supply")
    ranges = {
        name: rdc.Bounded(0.94 * x, 1.06 * x, nominal=x) for name, x in flowsheet.CONSTANTS.items() if name in names
    }
    return rdc.designs.load("te-reactor-a").replace(disturbances=ranges, decisions={})


@pytest.mark.parametrize(
    ("step", "pressures", "flows", "cost"),
    [
        ({"feed_A": 0.455}, (2783.97, 2810.06), (6989.2, 7082.6), 111.35),
        ({"feed_A": 0.485 - 0.00243719, "feed_B": 0.01}, (2799.93, 2805.33), (7006.6, 7033.9), 171.89),
        ({"reactor_coolant_inlet": 40}, (2797.01, 2801.52), (7029.3, 7032.7), 114.08),
        ({"AC_supply": 0.8}, (2777.47, 2806.88), (7027.7, 7058.8), 114.10),
    ],
)
def test_steps_match_an_independent_implementation(step, pressures, flows, cost):
    times = np.linspace(0, 50, 501)
    run = rdc.simulate(upset(), times=times, disturbances=step)
    pressure, flow = (np.interp(times, run.times, run[name]) for name in ("reactor_pressure", "G_flow"))
    assert (pressure.min(), pressure.max()) == pytest.approx(pressures, abs=0.01)
    assert (flow.min(), flow.max()) == pytest.approx(flows, abs=0.1)
    assert run["operating_cost"][-1] == pytest.approx(cost, abs=0.01)


@pytest.mark.slow
def test_sampled_control_matches_the_original_simulator():
    # With disturbance 1, the 1993 simulator under Ricker's sampled loops dips 38 kPa; the continuous form dips 16.
    times = np.linspace(0, 10, 101)
    run = rdc.simulate(te.sampled(upset()), times=times, disturbances={"feed_A": 0.455})
    pressure = np.interp(times, run.times, run["reactor_pressure"])
    assert (pressure.min(), pressure.max()) == pytest.approx((2762.4, 2811.3), abs=0.1)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *[(f"te-{name}", 13) for name in ("reactor-a", "reactor-ab", "reactor-uncertain")],
        *[(f"te-steps-{name}", 13) for name in ("reactor", "alternating")],
        *[(name, 46) for name in ("te-plant-a", "te-plant-ab", "te-steps-plant")],
        ("te-tuning-only", 12),
    ],
)
def test_each_case_starts_from_the_original_plant_and_encloses_its_published_design(name, count):
    decisions = rdc.designs.load(name).decisions
    assert len(decisions) == count
    assert (decisions["pressure_sp"].start, decisions["production_sp"].start) == (2800, 22.89)
    for design in (design for design in te.PUBLISHED.values() if design.case == name):
        assert all(decisions[key].low <= x <= decisions[key].high for key, x in design.decisions.items())
