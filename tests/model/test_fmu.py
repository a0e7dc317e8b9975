"""Real FMUs, built from C, against the same tank in NumPy."""

import concurrent.futures
import gc
import os
import pickle
import sys
import tempfile
import zipfile

import fmpy
import fmus
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import robustdc as rdc

EXCHANGE, STEPPED = ("ModelExchange",), ("CoSimulation",)
POINT = {"tank.level": 1.3, "tank.T[1]": 341.0, "valve": 0.7, "feed": 9.0, "tank.area": 3.0, "Cv": 11.0}
POINT |= {"ripple": 0.0, "heat[1]": 50.0, "heat[2]": 250.0, "heat": np.array([50.0, 250.0])}


def outflow(v):
    return v["Cv"] * v["valve"] * np.sqrt(v["tank.level"])


def balances(v):
    return {
        "tank.level": (v["feed"] - outflow(v)) / v["tank.area"],
        "tank.T[1]": (v["feed"] * (300 - v["tank.T[1]"]) + 300) / (v["tank.area"] * v["tank.level"]),
    }


IN_NUMPY = rdc.Plant(
    balances,
    {"tank.level": 2.0, "tank.T[1]": 330.0},
    {"valve": 0.5},
    outputs={"outflow": outflow},
    constants={"Cv": 12.5},
)


STEP = rdc.Steps([10, 11.2], every=[1, 10])


def sizing(plant, period=None, feed=STEP):
    return rdc.Problem(
        plant,
        controllers=[rdc.PI("tank.level", "valve", setpoint=2.0, gain="gain", reset=5.0, period=period)],
        disturbances={"feed": feed},
        decisions={"tank.area": rdc.Real(2, 40, start=22), "gain": rdc.Real(-0.3, -0.1, start=-0.2)},
        limits={"tank.level": (1.89, 2.11)},
        cost=lambda s: s["tank.area"] * s["tank.level"].max,
    )


@pytest.fixture
def load(tmp_path):
    return lambda *build, options={}, **more: rdc.Plant.from_fmu(
        fmus.build(tmp_path / "tank.fmu", *build, **more), **options
    )


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder of temporary files, of this process and of its workers."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


@pytest.mark.parametrize("version", [2, 3])
def test_names_start_values_and_units_come_from_the_file(load, tmp_path, version):
    plant = load(version, options={"outputs": ["tank.volume"], "guesses": {"feed": 11}})
    fmpy.read_model_description(tmp_path / "tank.fmu", validate=True)
    assert plant.states == {"tank.level": 2, "tank.T[1]": 330} and plant.inputs == {"valve": 0.5, "feed": 11}
    heat = {"heat[1]": 100, "heat[2]": 200} if version == 2 else {"heat": [100, 200]}
    assert {k: x.tolist() for k, x in plant.constants.items()} == {"tank.area": 8, "Cv": 12.5, "ripple": 0} | heat
    assert plant.units == {"tank.level": "m", "tank.T[1]": "K", "tank.area": "m2", "feed": "m³/h", "outflow": "m³/h"}
    assert plant.outputs(POINT) == pytest.approx({"outflow": outflow(POINT), "tank.volume": 3.9})


@pytest.mark.parametrize("fault", ["none", "no reset"])
@pytest.mark.parametrize("version", [2, 3])
def test_model_exchange_follows_its_parameters_and_survives_an_error(load, version, fault):
    plant = load(version, EXCHANGE + STEPPED, fault)
    for area in (3.0, 5.0):
        assert plant.dynamics(POINT | {"tank.area": area}) == pytest.approx(balances(POINT | {"tank.area": area}))
        with pytest.raises(ArithmeticError, match="The tank is empty"):
            plant.dynamics(POINT | {"tank.level": -1.0})


@pytest.mark.parametrize(("kinds", "given", "period"), [(STEPPED, None, 0.1), (EXCHANGE + STEPPED, 0.05, 0.05)])
@pytest.mark.parametrize("version", [2, 3])
def test_co_simulation_steps_from_any_state(load, version, kinds, given, period):
    plant, names = load(version, kinds, options={"period": given}), ["tank.level", "tank.T[1]"]

    def rates(t, x):
        return list(balances(POINT | dict(zip(names, x, strict=True))).values())

    expected = solve_ivp(rates, (0, period), [POINT[name] for name in names], rtol=1e-11, atol=1e-11).y[:, -1]
    assert plant.period == period and list(plant.dynamics(POINT).values()) == pytest.approx(expected, rel=1e-8)
    assert plant.outputs(POINT) == pytest.approx({"outflow": outflow(POINT)})


@pytest.mark.parametrize(
    ("version", "feed"),
    [pytest.param(3, STEP, marks=pytest.mark.slow), pytest.param(2, rdc.Bounded(9.5, 10.5), marks=pytest.mark.study)],
)
def test_an_fmu_gives_the_design_of_the_same_model_in_numpy(load, version, feed):
    found, expected = (rdc.design(sizing(plant, feed=feed)) for plant in (load(version), IN_NUMPY))
    print(found.cost, expected.cost, found.decisions, expected.decisions)
    assert found.verified and expected.verified and 3 < found.decisions["tank.area"] < 39
    assert found.cost == pytest.approx(expected.cost, rel=1e-3)
    assert found.decisions == pytest.approx(expected.decisions, rel=1e-3)


@pytest.mark.parametrize(
    ("kinds", "fault", "message"),
    [
        (EXCHANGE, "timer", "has time events"),
        (EXCHANGE, "step event", "asks for an event"),
        (EXCHANGE, "shift", '"tank.level" changes with time'),
        (STEPPED, "shift", '"tank.level" changes with time'),
        (EXCHANGE, "stiction", "hidden memory"),
        (EXCHANGE, "lag", "hidden memory"),
        (STEPPED, "stiction", "hidden memory"),
        (STEPPED, "lag", "hidden memory"),
        (STEPPED, "calculated", 'does not let its state "tank.level" be set'),
        (EXCHANGE, "unlicensed", "cannot be loaded"),
    ],
)
@pytest.mark.parametrize("version", [2, 3])
def test_behaviour_that_would_make_a_verdict_wrong_is_refused(load, version, kinds, fault, message):
    with pytest.raises(rdc.InputError, match=message):
        load(version, kinds, fault)


@pytest.mark.parametrize("kinds", [EXCHANGE, STEPPED])
def test_time_dependence_is_refused_where_a_parameter_wakes_it(load, kinds):
    problem = sizing(load(2, kinds), period=0.1).replace(uncertain={"ripple": rdc.Interval(0, 1, nominal=0)})
    with pytest.raises(rdc.InputError, match="changes with time"):
        rdc.verify(problem, {})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('Indicators="0"', 'Indicators="1"', "has state events"),
        ('"10" >', '"10" variability="discrete">', 'discrete variable "tank.volume"'),
        ('<Unknown index="3"/><Unknown index="4"/>', "", "does not list its continuous states"),
        ('stepSize="0.1"', "", "Give one as period="),
        ('stepSize="0.1"', 'stepSize="0,1"', "not a number"),
        ('modelIdentifier="tank"', 'modelIdentifier="my tank"', "plain name"),
        ('<CoSimulation modelIdentifier="tank"/>', "", "no co-simulation or model exchange"),
        ("</fmiModelDescription>", "", "cannot be read"),
    ],
)
def test_a_description_is_refused_with_the_reason(load, old, new, message):
    with pytest.raises(rdc.InputError, match=message):
        load(2, STEPPED, edit=lambda xml: xml.replace(old, new))


def test_state_events_are_refused_in_fmi_3_too(load):
    with pytest.raises(rdc.InputError, match="has state events"):
        load(3, edit=lambda xml: xml.replace("</ModelS", '<EventIndicator valueReference="10"/></ModelS'))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 1}, "Leave period out"),
        ({"outputs": ["tank.volum"]}, 'Did you mean "tank.volume"'),
        ({"guesses": {"level": 1}}, 'Did you mean "tank.level"'),
        ({"guesses": {"feed": [1, 2]}}, "must have the shape"),
        ({"guesses": {"tank.level": -1}}, "fails at its start values.*The tank is empty"),
    ],
)
def test_wrong_options_are_refused(load, options, message):
    with pytest.raises(rdc.InputError, match=message):
        load(options=options)


def test_what_is_no_usable_fmu_is_refused_and_leaves_nothing(load, tmp_path, scratch, monkeypatch):
    (tmp_path / "text.fmu").write_text("model Tank end Tank;")
    zipfile.ZipFile(tmp_path / "empty.fmu", "w").close()
    for name, message in (("none", "cannot be read"), ("text", "not a zip"), ("empty", "no modelDescription")):
        with pytest.raises(rdc.InputError, match=message):
            rdc.Plant.from_fmu(tmp_path / f"{name}.fmu")
    with pytest.raises(rdc.InputError, match=r"no binary for this platform.*It has binaries for: vax"):
        load(binary=("binaries/vax/tank.exe", b""))
    here = os.getcwd()
    with pytest.raises(rdc.InputError, match="cannot be loaded"):
        load(binary=(f"binaries/{fmpy.platform}/tank{fmpy.sharedLibraryExtension}", b"no library"))
    assert os.getcwd() == here and not list(scratch.iterdir())
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(rdc.InputError, match=r"robustdc\[fmu\]"):
        load()


def test_a_copy_needs_neither_the_file_nor_the_original_and_both_clear_up(load, tmp_path, scratch):
    plant = load()
    copy = pickle.loads(pickle.dumps(plant))
    assert copy.dynamics(POINT) == plant.dynamics(POINT) and len(list(scratch.iterdir())) == 2
    (tmp_path / "tank.fmu").unlink()
    del plant
    gc.collect()
    points = [POINT | {"tank.area": area} for area in np.linspace(1, 9, 200)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(copy.dynamics, points)) == [pytest.approx(balances(point)) for point in points]
    del copy
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.slow
def test_workers_give_the_same_verdict_on_a_co_simulation_and_leave_nothing(load, scratch):
    problem, at = sizing(load(2, STEPPED, options={"period": 0.5}), period=0.5), {"tank.area": 20, "gain": -0.3}
    problem = problem.replace(uncertain={"Cv": rdc.Weighted([12, 12.5, 13])})
    alone, shared = rdc.verify(problem, at), rdc.verify(problem, at, workers=2)
    assert (shared.status, shared.cost) == (alone.status, alone.cost) and alone.verified
    assert shared.notes == alone.notes and any("co-simulated" in note for note in alone.notes)
    del problem, alone, shared
    gc.collect()
    assert not list(scratch.glob("robustdc-fmu-*"))
