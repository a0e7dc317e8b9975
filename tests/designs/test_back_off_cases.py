"""The storage tank, the CSTR and the waste-water plant.

Published numbers are from Mehta 2016 and Rafiei 2020. Reference optima were found for the repaired cases by single
shooting with LSODA, outside this package.
"""

import functools

import pytest

import robustdc as rdc

load = functools.cache(rdc.designs.load)
PLANT = ("A", "V", "s_sp", "c_sp", "Kc1", "Kc2", "tau1", "tau2")
#: The reference optimum, and the most that a back-off design may cost.
OPTIMA = {"storage-tank": (2792.8, 2807), "cstr": (4518, 4563), "wastewater": (1.715e6, 1.735e6)}
slow = functools.partial(pytest.param, marks=pytest.mark.study)


@functools.cache
def designed(case, method):
    return rdc.design(load(case), method)


def at_rest(case, **levels):
    problem = load(case)
    still = {name: rdc.Steps([levels.get(name, item.nominal)], every=1) for name, item in problem.disturbances.items()}
    return problem.replace(disturbances=still, uncertain={}, chance=rdc.Chance())


@pytest.mark.parametrize(
    ("design", "cost"),
    [
        ((1397.6, 1121.6, 93.66, 0.022, 0.09, 0.07, 3.75, 6.75), 1.785e6),  # Mehta, Table 4.7
        ((1366.7, 1134.5, 93.6, 0.009, 0.09, 0.01, 2.86, 13.98), 1.7893e6),  # Rafiei, Table 3-3
        ((1329.7, 1160.9, 93.6, 0.015, 0.16, 0.03, 4.27, 9.12), 1.7834e6),
    ],
)
def test_the_published_worst_case_designs_of_the_plant(design, cost):
    result = rdc.verify(load("wastewater"), dict(zip(PLANT, design, strict=True)))
    assert result.cost == pytest.approx(cost, rel=0.01)
    assert result.signals["s"].worst_found[1] == pytest.approx(100, abs=0.2)
    assert result.verified == (result.signals["s"].worst_found[1] <= 100)


#: Rafiei, Tables 4-3 to 4-6.
STOCHASTIC = {
    1: ((3034.21, 3024.95, 70, 0.03003, 0.032, 0.111, 64.40, 34.55), 9.2845e7),
    2: ((1945.31, 1682.54, 94.74, 0.01389, 3.26, 0.066, 53.50, 14.89), 4.4539e6),
    3: ((1696.04, 1402.68, 98.27, 0.006951, 12.50, 0.047113, 10, 35.44), 1.7320e6),
    4: ((2584.41, 2469.10, 91.22, 0.001214, 1.24, 0.042849, 42.27, 64.04), 1.0073e7),
    5: ((3453.72, 2240.45, 90.44, 0.003397, 1.25, 0.047749, 52.26, 69.21), 1.1690e7),
    6: ((2194.85, 1820.07, 99.99, 0.008230, 0.226, 0.031928, 57.81, 70), 1.8530e6),
    7: ((2314.61, 2248.86, 98.81, 0.000595, 20, 0.029829, 70, 61.91), 2.3179e6),
    8: ((3694.62, 2495.53, 88.84, 0.070516, 1.032, 0.061932, 47.18, 13.66), 1.5230e7),
    9: ((3476.70, 2273.37, 90.22, 0.006228, 1.24, 0.033603, 49.42, 63), 1.2154e7),
}


@pytest.mark.parametrize("scenario", STOCHASTIC)
def test_the_published_stochastic_designs_cost_what_they_should_at_the_set_point(scenario):
    design, cost = STOCHASTIC[scenario]
    result = rdc.analyze(at_rest(f"wastewater-sc{scenario}"), dict(zip(PLANT, design, strict=True)))
    assert result.cost == pytest.approx(cost, rel=0.02 if scenario == 7 else 0.01)


def test_the_steady_state_optima():
    tank = rdc.steady_state_design(load("storage-tank"))
    assert (tank.decisions["Hsp"], tank.cost) == pytest.approx((6.320, 1588.9), rel=1e-3)
    reactor = rdc.steady_state_design(at_rest("cstr", qF=250))
    found = reactor.decisions["Vsp"], reactor.decisions["Tsp"], reactor.cost
    assert found == pytest.approx((113.05, 480, 2224.6), rel=1e-3)
    assert rdc.steady_state_design(load("wastewater"), nominal=True).cost == pytest.approx(1.0524e6, rel=2e-3)


@pytest.mark.parametrize(("volume", "capital"), [(304.8, 2479), (298.7, 2409)])
def test_the_published_capital_cost_of_the_reactor(volume, capital):
    parts = rdc.analyze(at_rest("cstr"), {"Vsp": volume}).cost_parts
    assert parts["capital"] == pytest.approx(capital, rel=0.04)


@pytest.mark.parametrize("case", OPTIMA)
@pytest.mark.parametrize("method", ["pse", "dynopt", slow("pse-trust")])
@pytest.mark.slow
def test_the_dynamic_optimum_from_the_steady_state_one(case, method):
    result, (optimum, most) = designed(case, method), OPTIMA[case]
    assert result.verified and result.cost <= most
    assert result.cost == pytest.approx(optimum, rel=2e-3 if case == "storage-tank" else 5e-3)
    assert result.cost == pytest.approx(designed(case, "pse").cost, rel=0.01)
    assert "began at the multi-scenario steady-state optimum" in str(result) and "elsewhere" not in str(result)


@pytest.mark.slow
def test_the_decisions_at_the_dynamic_optima():
    assert designed("storage-tank", "pse").decisions == pytest.approx({"Hsp": 7.531, "Kc": 0.1, "tau": 0.8325}, 0.01)
    assert designed("cstr", "pse").decisions["Vsp"] == pytest.approx(507.9, rel=0.01)
    assert designed("cstr", "pse").decisions["Tsp"] == pytest.approx(456.2, abs=0.3)


@pytest.mark.study
@pytest.mark.parametrize("method", ["pse", "pse-trust", "dynopt"])
def test_the_reactor_with_five_realisations(method):
    result = designed("cstr-uncertain", method)
    assert result.verified and result.cost <= 9435


@pytest.mark.study
def test_a_stochastic_design_of_the_plant_meets_its_coverage():
    result = designed("wastewater-sc3", "pse-stochastic")
    assert result.verified and len(result.coverage) == 5
    assert min(found.interval[0] for found in result.coverage) >= 0.99


@pytest.mark.study
@pytest.mark.parametrize(
    ("case", "method", "published"),
    [("ramp", "pse", 1.3497e6), ("uncertain", "pse", 2.0637e6)]
    + [(f"sc{number}", "pse-stochastic", STOCHASTIC[number][1]) for number in STOCHASTIC if number != 6],
)
def test_a_design_of_the_plant_is_cheaper_than_the_published_one(case, method, published):
    result = designed(f"wastewater-{case}", method)
    assert result.verified and result.cost < published


@pytest.mark.study
def test_a_design_for_one_failure_in_ten_thousand_is_near_the_published_one():
    result = designed("wastewater-sc6", "pse-stochastic")
    assert result.verified and result.cost == pytest.approx(STOCHASTIC[6][1], rel=0.03)


@pytest.mark.study
def test_three_methods_give_verified_designs_of_the_mixing_tank():
    assert [result.status for result in rdc.compare(load("mixing-tank-2"), "gamma,mu,pse")] == ["verified"] * 3
