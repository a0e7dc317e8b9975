"""The compiled integrator, on a chain of 40 stiff, nonlinear stages, against SciPy's Radau."""

import numpy as np
import pytest
from problems import has_compiler, lag
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import robustdc as rdc
from robustdc.simulation import runs
from robustdc.simulation.integrators.compiled import sources_of
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform

SPEEDS = np.random.default_rng(0).permutation(np.geomspace(2, 2000, 40))


def rates(x, inflow):
    passed = x + 0.2 * np.sin(x) ** 2 + 0.1 * np.tanh(3 * x) * np.exp(-(x**2)) + 0.05 * np.log(1 + x**2) * np.cos(2 * x)
    passed = passed + 0.02 * np.sqrt(4 + x) * np.sin(x / 2) + 0.01 * x / (1 + x**4)
    return SPEEDS * (np.concatenate([[inflow], passed[:-1]]) - passed)


def chain(*controllers):
    plant = rdc.Plant(lambda v: {"x": rates(v.x, v.d + v.u)}, {"x": np.zeros(40)}, {"u": 0.0})
    return lag(plant=plant, controllers=controllers, limits={}, cost=lambda s: s.x[39].max)


def at_rest(problem):
    return OperatingPoint(loop := ClosedLoop(problem), loop.equations.first_parameters)


def radau(x, times, inflow):
    options = {"method": "Radau", "t_eval": times[1:], "rtol": 1e-9, "atol": 1e-10}
    return solve_ivp(lambda t, x: rates(x, inflow(t)), times[[0, -1]], x, **options).y.T


@pytest.fixture(scope="module")
def point():
    point = at_rest(chain())
    if not has_compiler():
        pytest.skip("there is no C compiler")
    assert point.loop.compiled, point.loop.note
    return point


def test_a_step_and_a_ramp_are_right_at_every_instant(point):
    first, second = np.append(0, np.geomspace(1e-4, 2, 40)), np.linspace(2, 6, 41)
    stepped = radau(np.zeros(40), first, lambda t: 1.0)
    expected = np.vstack([stepped, radau(stepped[-1], second, lambda t: 2 - t / 2)])
    history = Waveform.from_table(np.array([0, 2, 6.0]), np.array([[1], [1], [-1.0]])).split(np.append(first, second))
    # The tolerance bounds a mean over the states at each step, so one state between steps may pass it.
    for tolerance in (runs.ROUGH, runs.TIGHT):
        assert runs.simulate(point, history, tolerance).states == pytest.approx(expected, abs=30 * tolerance)


def test_the_adjoint_matches_differences(point):
    row = point.loop.equations.signals.labels.index("x[39]")
    times, values = np.linspace(0, 5, 11), np.random.default_rng(0).uniform(-1, 1, (10, 1))

    def final(values):
        return runs.simulate(point, Waveform.steps(times, values), 1e-9).end[-1, row]

    differences = [(final(values + step[:, None]) - final(values - step[:, None])) / 2e-3 for step in 1e-3 * np.eye(10)]
    gradient = TapedRun(point, Waveform.steps(times, values), runs.ROUGH).gradient(row)[:, 0]
    assert gradient == pytest.approx(differences, abs=2e-3 * np.abs(differences).max())


def test_a_breakdown_keeps_the_part_before_it(point):
    with pytest.raises(runs.DivergenceError, match="between t = 1 and 9") as caught:  # the root of 4 + x fails
        runs.simulate(point, Waveform.steps(np.array([0, 1, 9.0]), np.array([[0.5], [-9.0]])))
    assert caught.value.partial.times.tolist() == [0, 1]


def test_without_a_compiler_the_answer_is_the_same(point, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", str(tmp_path / "missing"))
    plain, history = at_rest(chain()), Waveform.steps(np.linspace(0, 3, 4), np.array([[1.0], [-1.0], [0.5]]))
    assert not plain.loop.compiled and "uncompiled" in plain.loop.note
    assert runs.simulate(plain, history).end == pytest.approx(runs.simulate(point, history).end, abs=1e-4)


def test_fast_sampling_leaves_no_files_and_thinning_keeps_the_extremes(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    period = 5e-4
    sampled = at_rest(chain(rdc.PI("x[2]", "u", setpoint=0, gain=1, reset=0.2, period=period)))
    assert not list(tmp_path.iterdir())
    x, integral = np.zeros(40), 0.0
    for _ in range(20):
        integral -= x[2] * period / 0.2
        x = radau(x, np.array([0, period]), lambda t, u=integral - x[2]: 1 + u)[-1]
    early = runs.simulate(sampled, Waveform.steps(np.array([0, 20 * period]), np.ones((1, 1))), runs.TIGHT)
    assert early.states[-1, :40] == pytest.approx(x, abs=1e-6)

    history = Waveform.steps(np.array([0, 3, 5.0]), np.array([[1.0], [-1.0]]))
    whole = runs.simulate(sampled, history)
    monkeypatch.setattr(runs, "_MAX_KEPT", 1000)
    thinned = runs.simulate(sampled, history)
    assert len(thinned.end) < len(whole.end) / 20
    assert thinned.at(history.times[1:]) == pytest.approx(whole.at(history.times[1:]), abs=1e-6)
    for pick in (np.min, np.max):
        assert pick(thinned.table()[1], axis=0) == pytest.approx(pick(whole.table()[1], axis=0), abs=1e-6)


def test_the_adjoint_by_parameters_follows_the_moving_rest(point):
    # x' = a (b + d - x) rests at b. After a unit step y = x² has moved by (b + r)² - b², with r = 1 - exp(-a t).
    plant = rdc.Plant(lambda v: {"x": v.a * (v.b + v.d - v.x)}, {"x": 1.0}, outputs=lambda v: {"y": v.x**2})
    decisions = {"a": rdc.Real(0.1, 0.9, start=0.5), "b": rdc.Real(1, 5, start=3)}
    small = at_rest(lag(plant=plant, controllers=[], decisions=decisions, limits={}, cost=lambda s: s.y.max))
    run = TapedRun(small, Waveform.steps(np.linspace(0, 2, 41), np.ones((40, 1))), runs.WORKING)
    risen = 1 - np.exp(-1)
    expected = [2 * (3 + risen) * 2 * np.exp(-1), 2 * risen]
    assert run.by_parameters(small.loop.equations.signals.labels.index("y")) == pytest.approx(expected, rel=1e-3)


def test_the_adjoint_by_parameters_passes_through_a_sampled_controller(point):
    plant = rdc.Plant(lambda v: {"x": v.u + v.d - v.x**3}, {"x": 1.0}, {"u": 1.0})
    decisions = {"k": rdc.Real(0.1, 9, start=1.5), "sp": rdc.Real(0, 5, start=0.8)}
    law = rdc.PI("x", "u", setpoint="sp", gain="k", reset=1, period=0.25)
    loop = ClosedLoop(lag(plant=plant, controllers=[law], decisions=decisions, limits={}, cost=lambda s: s.x.max))
    row, history = loop.equations.signals.labels.index("x"), Waveform.steps(np.array([0, 1.1]), np.ones((1, 1)))

    def run(p):
        return TapedRun(at := OperatingPoint(loop, p), history, runs.TIGHT), at.nominal[row]

    p = np.array([1.5, 0.8])
    moved = [[taped.final[row] - rest for taped, rest in (run(p + h), run(p - h))] for h in 1e-4 * np.eye(2)]
    assert run(p)[0].by_parameters(row) == pytest.approx(-np.diff(moved)[:, 0] / 2e-4, rel=2e-3)


@pytest.mark.parametrize("states", [12, 260])
def test_full_and_sparse_factors_give_the_matrix_exponential(point, states):
    # Pairs that rotate quickly with no damping of their own on the diagonal force the pivots off it.
    rng, index = np.random.default_rng(states), np.arange(0, states, 2)
    a = np.zeros((states, states))
    a[index, index + 1], a[index + 1, index + 1] = 1, -rng.uniform(50, 2e4, len(index))
    a[index + 1, index] = rng.uniform(0.5, 2, len(index)) * a[index + 1, index + 1]
    a[index[1:] + 1, index[:-1]] = -0.9 * a[index[1:] + 1, index[1:]]
    a[1, index[3]] = 0.3 * a[1, 0]
    b, filled = -a[:, 0] * (np.arange(states) == 1), [np.flatnonzero(row) for row in a]

    def linear(v):
        return {"x": [sum(a[i, j] * v.x[j] for j in row) + b[i] * v.d for i, row in enumerate(filled)]}

    at = at_rest(lag(plant=rdc.Plant(linear, {"x": np.zeros(states)}), limits={}, cost=lambda s: s.x[6].max))
    assert at.loop.compiled
    times, final = np.array([0, 3.0, 9.0]), -np.linalg.solve(a, b)
    steps = [final - expm(a * time) @ final for time in (6, 9)]
    run = TapedRun(at, Waveform.steps(times, np.array([[1.0], [-0.5]])), runs.TIGHT)
    assert run.state == pytest.approx(steps[1] - 1.5 * steps[0], abs=1e-6)
    assert run.gradient(at.loop.equations.signals.labels.index("x[6]"))[:, 0] == pytest.approx(
        [steps[1][6] - steps[0][6], steps[0][6]], rel=1e-3
    )


def header(loop):
    """Return the sizes with which a loop is compiled."""
    text = next(x.text for x in sources_of(loop.flow, loop.jumps, loop.signals) if x.name == "model.h")
    return {line.split()[1]: int(line.split()[2]) for line in text.splitlines() if line.startswith("#define")}


def vessel(x, feed):
    """Twenty species share a pressure and a temperature, and each has a sensor. The relief valve is shut."""
    held, read, weights = x[:20], x[20:], np.linspace(0.5, 1.5, 20)
    pressure = (weights * held).sum() / 20
    heat = np.exp((held * held * weights[::-1]).sum() / 40) / (1 + pressure * pressure)
    relief = np.where(pressure > 5, np.sqrt(pressure - 5), 0.0)
    leaving = held * (pressure + relief) * SPEEDS[:20] ** 0.5 * heat / (1 + 0.1 * held * pressure)
    return np.concatenate([1 + feed * weights - leaving, SPEEDS[20:] * (held * heat - read)])


def test_states_that_a_few_shared_terms_couple_run_and_pull_back_right(point):
    plant = rdc.Plant(lambda v: {"x": vessel(v.x, 0.5 * v.d)}, {"x": np.full(40, 0.5)})
    at = at_rest(lag(plant=plant, controllers=[], limits={}, cost=lambda s: s.x[25].max))
    sizes = header(at.loop)
    assert at.loop.compiled and sizes["LINKS"] and sizes["LOOSE"] and not sizes["SPARSE"]
    times, values = np.linspace(0, 2, 5), np.array([1, -1, 0.5, 1.0])

    def final(values):
        x = at.state
        for level in values:
            with np.errstate(invalid="ignore"):
                x = solve_ivp(lambda _, x, d=level: vessel(x, 0.5 * d), [0, 0.5], x, "LSODA", rtol=1e-10, atol=1e-12).y[
                    :, -1
                ]
        return x

    run = TapedRun(at, Waveform.steps(times, values[:, None]), runs.TIGHT)
    assert run.state == pytest.approx(final(values), abs=1e-7)
    differences = [(final(values + step)[25] - final(values - step)[25]) / 2e-3 for step in 1e-3 * np.eye(4)]
    gradient = run.gradient(at.loop.equations.signals.labels.index("x[25]"))[:, 0]
    assert gradient == pytest.approx(differences, abs=2e-3 * np.abs(differences).max())


WINDOWS = {
    "parabola": (lambda x: np.maximum(1 - x**2, 0), 4 / 3),
    "bell": (lambda x: np.exp(-(x**2)), np.sqrt(np.pi)),
    "triangle": (lambda x: np.maximum(1 - np.abs(x), 0), 1),
    "two gates": (lambda x: np.clip(x + 1, 0, 1) * np.clip(2 - x, 0, 1), 2),
    "two steps": (lambda x: np.tanh(x + 1) - np.tanh(x - 1), 4),
}


@pytest.mark.parametrize("window", WINDOWS)
def test_no_step_passes_over_a_window_of_a_state(window):
    """The conversion passes 0.7 at the rate 0.03, so the heat is the window's area over that rate."""
    (shape, area), width, start = WINDOWS[window], 1e-5, {"x": 0.0, "heat": 0.0}
    plant = rdc.Plant(lambda v: {"x": 0.1 * (v.d - v.x), "heat": shape((v.x - 0.7) / width) / width}, start)
    batch = rdc.Problem(plant, disturbances={"d": rdc.Steps([1.0], every=30)}, initial=start, cost=lambda s: 1.0)
    assert rdc.simulate(batch)["heat"][-1] == pytest.approx(area / 0.03, rel=1e-3)
