import math

import control
import numpy as np
import pytest
from problems import compiled, has_compiler, lag, level, oscillator

import robustdc as rdc
from robustdc.simulation import runs
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform


@pytest.fixture(autouse=True, params=["compiled", "uncompiled"])
def with_and_without_a_compiler(request, monkeypatch, tmp_path):
    if request.param == "uncompiled":
        monkeypatch.setenv("CC", str(tmp_path / "missing"))
    elif not has_compiler():
        pytest.skip("there is no C compiler")
    assert ClosedLoop(lag()).compiled == (request.param == "compiled")


def at_rest(problem):
    loop = ClosedLoop(problem)
    assert loop.compiled == (has_compiler() and "untraced" not in loop.note)
    return OperatingPoint(loop, loop.equations.first_parameters)


def reactor(speed=1.0, convert=lambda x: x, **options):
    def rates(v):
        return {"a": v.d + v.u - convert(v.a) ** 2, "b": speed * (v.a * v.d - v.b)}

    law = rdc.PI("b", "u", setpoint=1.0, gain=0.5, reset=2.0, **options)
    plant = rdc.Plant(rates, {"a": 1.0, "b": 1.0}, {"u": 0.0})
    return lag(plant=plant, controllers=[law], disturbances={"d": rdc.Bounded(0.7, 1.3)}, limits={})


@pytest.mark.parametrize("speed", [1.0, 1e6])
def test_stiff_and_non_stiff_steps_match_the_closed_form(speed):
    plant = rdc.Plant(lambda v: {"x": v.d - v.x, "y": 2 * speed * (v.x - v.y)}, {"x": 0, "y": 0})
    t, k = np.linspace(0, 3, 31), 2 * speed
    point = at_rest(lag(plant=plant))
    run = runs.simulate(point, Waveform.steps(t, np.ones((30, 1))))
    expected = 1 - (k * np.exp(-t) - np.exp(-k * t)) / (k - 1)
    assert run.end[:, point.loop.equations.signals.labels.index("y")] == pytest.approx(expected[1:], abs=3e-6)


@pytest.mark.parametrize(
    ("amplitude", "felt"), [(1e-15, lambda d: d), (1.0, lambda d: np.tanh(1e3 * d))], ids=["tiny units", "saturation"]
)
def test_a_state_that_moves_less_than_it_seems_to_is_still_accurate(amplitude, felt):
    plant = rdc.Plant(lambda v: {"y": v.w, "w": felt(v.d) - v.y - 0.4 * v.w}, {"y": 0, "w": 0})
    point = at_rest(oscillator(0.2, plant=plant, disturbances={"d": rdc.Bounded(-amplitude, amplitude)}))
    t, ringing = np.linspace(0, 20, 6), math.sqrt(0.96)
    run = runs.simulate(point, Waveform.steps(t, np.full((5, 1), amplitude)))
    expected = 1 - np.exp(-0.2 * t) * (np.cos(ringing * t) + 0.2 / ringing * np.sin(ringing * t))
    assert run.states[:, 0] / felt(amplitude) == pytest.approx(expected[1:], abs=2e-4)


def test_readings_inside_a_long_stay_are_as_accurate_as_its_end():
    plant = rdc.Plant(lambda v: {"x": (v.d - v.x**2) * v.x}, {"x": 0.1})  # the square of x is logistic
    point = at_rest(lag(plant=plant, disturbances={"d": rdc.Bounded(0, 1, nominal=0.01)}))
    t = np.linspace(0, 8, 801)
    run = runs.simulate(point, Waveform.steps(t, np.ones((800, 1))), runs.TIGHT)
    assert run.states[:, 0] == pytest.approx((1 + 99 * np.exp(-2 * t[1:])) ** -0.5, abs=10 * runs.TIGHT)


def test_an_untraced_stiff_plant_far_from_zero_settles_in_few_calls():
    calls = []

    def rates(v):
        calls.append(1)
        return {"x": 1e3 * (1e3 + 0.1 * v.y - compiled(v.x)), "y": v.d - v.y + v.x - 1e3}

    point = at_rest(lag(plant=rdc.Plant(rates, {"x": 1e3, "y": 0})))
    calls.clear()
    run = runs.simulate(point, Waveform.steps(np.array([0, 1e3]), np.ones((1, 1))))
    assert run.states[-1] - [1e3, 0] == pytest.approx([1 / 9, 10 / 9], rel=1e-5)
    assert len(calls) < 1000  # a solver with a wrong Jacobian is held to steps of the fast time constant


def test_a_slow_ramp_does_not_step_over_a_narrow_reaction():
    plant = rdc.Plant(lambda v: {"x": np.exp(-(((v.d - 0.6) / 0.003) ** 2)) - v.x}, {"x": 0})
    ramp = Waveform.from_table(np.array([0, 1e4]), np.array([[0], [1.0]])).split(np.linspace(0, 1e4, 2001))
    assert runs.simulate(at_rest(lag(plant=plant)), ramp).states.max() == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 1e-4),
        ({"speed": 1e5}, 1e-3),
        ({"period": 0.25}, 1e-4),
        ({"convert": compiled}, 0.02),  # the untraced adjoint freezes the Jacobian over each segment
        ({"convert": compiled, "period": 0.25}, 0.02),
    ],
)
def test_the_adjoint_matches_differences(options, tolerance):
    point = at_rest(reactor(**options))
    row = point.loop.equations.signals.labels.index("u")
    times, values = np.linspace(0, 3.1, 21), np.random.default_rng(0).uniform(0.7, 1.3, (20, 1))

    def final(values):
        return runs.simulate(point, Waveform.steps(times, values), 1e-10).end[-1, row]

    differences = [(final(values + step[:, None]) - final(values - step[:, None])) / 2e-4 for step in 1e-4 * np.eye(20)]
    gradient = TapedRun(point, Waveform.steps(times, values), 1e-8).gradient(row)[:, 0]
    assert gradient == pytest.approx(differences, abs=tolerance * np.abs(differences).max())


def test_pid_in_cascade_matches_python_control():
    s = control.tf("s")
    inner = control.feedback(3 * (1 + 1 / s) / (s + 1))
    pid = 2 * (1 + 1 / (4 * s) + 0.5 * s / (0.05 * s + 1))
    problem = lag(
        plant=rdc.Plant(lambda v: {"f": v.u - v.f, "x": (v.f + v.d - v.x) / 5}, {"f": 0, "x": 0}, {"u": 0}),
        controllers=[
            rdc.PI("f", "u", setpoint="f_sp", gain=3, reset=1),
            rdc.PID("x", "f_sp", setpoint=0, gain=2, reset=4, derivative=0.5),
        ],
    )
    times = np.linspace(0, 10, 101)
    run = rdc.simulate(problem, times=times, disturbances={"d": 1})
    expected = control.step_response(control.feedback(1 / (5 * s + 1), pid * inner), times).outputs
    assert np.interp(times, run.times, run["x"]) == pytest.approx(expected, abs=1e-6)


def test_anti_windup_limits_the_overshoot():
    def lowest(**options):
        history = {"times": [0, 10, 10, 60], "disturbances": {"inflow": [1.5, 1.5, 1, 1]}}
        return rdc.simulate(level(clip=(0, 1.3), **options), **history)["h"].min()

    assert lowest(anti_windup=False) < 1.5 < 2.8 < lowest()


@pytest.mark.parametrize("convert", [lambda x: x, compiled])
def test_a_sampled_law_of_the_users_own(convert):
    law = rdc.Controller(
        lambda v: {"u": -0.5 * convert(v.x) - v.m, "m": v.m + 0.1 * v.x}, ["u"], states={"m": 0}, period=0.3
    )
    problem = lag(plant=rdc.Plant(lambda v: {"x": v.u + v.d - v.x}, {"x": 0}, {"u": 0}), controllers=[law])
    x, m, a = 0.0, 0.0, math.exp(-0.3)
    for _ in range(10):
        x, m = a * x + (1 - a) * (1 - 0.5 * x - m), m + 0.1 * x
    assert rdc.simulate(problem, times=[0, 3], disturbances={"d": 1})["x"][-1] == pytest.approx(x, rel=1e-6)


def test_a_sampled_loop_is_unstable_where_its_continuous_twin_is_not():
    assert at_rest(level(period=0.7)).linear.poles.real.max() < 0
    with pytest.raises(rdc.OperatingError, match="unstable"):
        at_rest(level(period=0.9))  # the limit is where 4 - 4 T - T^2 = 0, at 0.83


@pytest.mark.parametrize(
    "plant",
    [
        rdc.Plant.from_control(control.tf(3, [2, 1], inputs="d", outputs="x")),
        rdc.Plant.from_control(control.ss(0.5, 1, 1.5, 0, 0.1, inputs="d", outputs="x")),
        rdc.Plant.from_control(
            control.nlsys(lambda t, x, u, p: p["k"] * u - x, inputs="d", states=["x"], params={"k": 3})
        ),
        rdc.Plant.from_simulator(
            lambda v, dt: {"x": v.x - math.expm1(-dt) * (3 * float(v.d) - v.x)}, {"x": 0}, period=0.5
        ),
    ],
)
def test_other_kinds_of_plant(plant):
    assert rdc.verify(lag(plant=plant)).signals["x"].worst_found == pytest.approx((-3, 3), rel=1e-3)


def test_the_steady_state_is_found_from_poor_guesses():
    plant = rdc.Plant(lambda v: {"x": v.d + 1 - np.tanh(v.x - 40) * 2}, states={"x": 1.0})
    assert at_rest(lag(plant=plant)).state == pytest.approx([40 + math.atanh(0.5)])


@pytest.mark.parametrize("period", [None, 0.3])
def test_runs_that_are_made_together_are_those_made_one_by_one(period):
    point, rng, times = at_rest(reactor(period=period)), np.random.default_rng(0), np.linspace(0, 2, 6)
    levels, states = rng.uniform(0.7, 1.3, (3, 6, 1)), point.state * rng.uniform(0.9, 1.1, (3, 1))
    states[1, 0] = -50  # from where a² runs away
    instants, ends, signals = runs.simulate_each(point, times, levels, runs.WORKING, states)
    assert np.isnan(ends[1]).all() and np.isnan(signals[1]).all()
    for index in (0, 2):
        alone = runs.simulate(point, Waveform.from_table(times, levels[index]), runs.WORKING, states[index])
        assert instants == pytest.approx(alone.times)
        assert ends[index] == pytest.approx(alone.states) and signals[index] == pytest.approx(alone.end)


def test_a_state_that_rests_a_hair_from_zero_is_scaled_as_one_at_zero():
    plant = rdc.Plant(lambda v: {"x": v.w - 3 * v.x + v.d, "w": -2 * v.x}, {"x": 0.0, "w": 0.0})
    loop = ClosedLoop(lag(plant=plant, controllers=[], limits={}, cost=lambda s: s.x.max))
    point = OperatingPoint(loop, loop.equations.first_parameters, np.array([1e-323, 0.0]), solved=True)
    assert np.sort(point.linear.poles.real) == pytest.approx([-2, -1])
