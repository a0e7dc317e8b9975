"""The compiled integrator beside CasADi's Rosenbrock method generated as C, each just tight enough for 1e-4."""

import contextlib
import tempfile

import casadi as ca
import numpy as np
from bench_simulation import ACCURACY, SAMPLES, TOLERANCES, at_rest, history
from measuring import once, seconds

import robustdc as rdc
from robustdc.simulation import runs
from robustdc.simulation.functions import evaluate
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.taped_runs import TapedRun
from robustdc.simulation.waveform import Waveform

JIT = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2", "-march=native"]}}


def generated(point, waveform, tolerance, options):
    """Return CasADi's states and its gradient of the first state at the end, on the same scaled equations."""
    x, d = ca.SX.sym("x", len(point.state)), ca.SX.sym("d", len(point.disturbances))
    rate = point.loop.flow.function(point.state + point.scale * x, d, point.parameters) / point.scale
    settings = {"reltol": tolerance, "abstol": tolerance, "max_tape_steps": 20_000}
    integrator = ca.integrator("run", "rosenbrock", {"x": x, "u": d, "ode": rate}, 0, waveform.times[1:], settings)
    levels = ca.MX.sym("levels", *waveform.start.T.shape)
    path = integrator(x0=0 * point.state, u=levels)["xf"]
    return ca.Function("path", [levels], [path], options), lambda: ca.Function(
        "gradient", [levels], [ca.densify(ca.gradient(path[0, -1], levels))], options
    )


def loosest(states, reference, scale):
    """Return the loosest tolerance at which `states(tolerance)` is accurate enough."""
    ranges = np.maximum(np.ptp(reference, axis=0), scale)
    return next(x for x in TOLERANCES if (np.abs(states(x) - reference) / ranges).max() <= ACCURACY)


def compare(title, point, waveform, compiling):
    reference, levels = runs.simulate(point, waveform, 1e-10).states, waveform.start

    def theirs(tolerance):
        return point.state + point.scale * evaluate(generated(point, waveform, tolerance, {})[0], levels)[0]

    (path, gradient), building = once(lambda: generated(point, waveform, loosest(theirs, reference, point.scale), JIT))
    gradient, more = once(gradient)
    own = loosest(lambda tolerance: runs.simulate(point, waveform, tolerance).states, reference, point.scale)
    rows = {
        "compiled": (lambda: runs.simulate(point, waveform, own), compiling),
        "compiled, with gradient": (lambda: TapedRun(point, waveform, own).gradient(0), 0),
        "CasADi as C": (lambda: evaluate(path, levels), building),
        "CasADi as C, with gradient": (lambda: evaluate(gradient, levels), more),
    }
    print(title)
    for name, (run, set_up) in rows.items():
        print(f"  {name:<28} {1e3 * seconds(run, 15):8.2f} ms a run {set_up:6.1f} s once")


def tennessee_eastman():
    problem = rdc.designs.load("te-reactor-a")
    loop = ClosedLoop(problem)
    return OperatingPoint(loop, loop.equations.first_parameters), problem.disturbances.values()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for title, jacket in {"Non-stiff reactor": 1, "Stiff reactor": 500}.items():
            point, compiling = once(lambda jacket=jacket: at_rest(jacket))
            compare(f"{title}, a new level in each of {SAMPLES} samples", point, history(SAMPLES), compiling)
            few = history(20)
            few = Waveform.steps(25 * few.times, few.start).split(history(SAMPLES).times)
            compare(f"{title}, 20 levels read at {SAMPLES} instants", point, few, compiling)
        (point, items), compiling = once(tennessee_eastman)
        levels = np.column_stack([np.resize([item.low, item.high], 20) for item in items])
        switches = Waveform.steps(np.linspace(0, 50, 21), levels).split(np.linspace(0, 50, 201))
        compare("Tennessee Eastman, 20 levels read at 200 instants", point, switches, compiling)
