"""A closed-loop run beside `solve_ivp` restarted at each sample, both set just tight enough for the same accuracy."""

import os
from functools import partial
from unittest import mock

import numpy as np
from baselines import reactor
from measuring import once, ratio, seconds

import robustdc as rdc
from robustdc.simulation import runs
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.operating import OperatingPoint
from robustdc.simulation.waveform import Waveform

SAMPLES = 500
#: The largest error allowed in any state at any sample, as a share of that state's range.
ACCURACY = 1e-4
TOLERANCES = 10 ** -np.arange(2, 9, 0.5)


def problem(jacket):
    def rates(v):
        values = reactor.balances(v.V, v.C, v.T, v.Tj, v.out, v.coolant, v.flow, v.warmth, jacket, np.exp)
        return dict(zip(reactor.STATES, values, strict=False))

    def loop(measured, output, settings):
        setpoint, gain, reset, top = settings
        return rdc.PI(measured, output, setpoint=setpoint, gain=gain, reset=reset, clip=(0, top))

    return rdc.Problem(
        rdc.Plant(rates, {"V": 100, "C": 0.5, "T": 350, "Tj": 345}, {"out": 100, "coolant": 27}),
        controllers=[loop("V", "out", reactor.LEVEL), loop("T", "coolant", reactor.TEMPERATURE)],
        disturbances={"flow": rdc.Bounded(*reactor.FLOW), "warmth": rdc.Bounded(*reactor.WARMTH)},
        decisions={},
        cost=lambda s: s.V.max,
    )


def at_rest(jacket):
    """Return the traced loop, with its integrator built."""
    point = OperatingPoint(ClosedLoop(problem(jacket)), np.empty(0))
    runs.simulate(point, history(10))
    return point


def history(samples):
    return Waveform.steps(reactor.SAMPLE * np.arange(samples + 1), reactor.feeds(samples))


def loosest(run, reference):
    """Return the CPU time and the error of `run(tolerance)` at the loosest tolerance that is accurate enough."""
    for tolerance in TOLERANCES:
        error = (np.abs(run(tolerance) - reference) / np.ptp(reference, axis=0)).max()
        if error <= ACCURACY:
            return seconds(partial(run, tolerance), 3), error
    raise RuntimeError(f"No tolerance gives an error below {ACCURACY}.")


def compare(title, jacket, methods):
    point, set_up = once(partial(at_rest, jacket))
    waveform, theirs = history(SAMPLES), partial(reactor.simulate, point.state, reactor.feeds(SAMPLES), jacket)
    reference = theirs("LSODA", 1e-11, np.ones(6))
    print(f"{title}, {SAMPLES} samples; tracing and compiling take {set_up:.2f} s, once")
    times = []
    for method in methods:
        took, error = loosest(partial(theirs, method, ranges=np.ptp(reference, axis=0)), reference)
        print(f"  {f'solve_ivp, {method}, error {error:.1e}':<66} {1e3 * took:9.2f} ms")
        times.append(took)
    with mock.patch.dict(os.environ, CC="false"):
        uncompiled = at_rest(jacket)
    for name, loop in {"robustdc": point, "robustdc without a C compiler": uncompiled}.items():
        took, error = loosest(lambda tolerance, loop=loop: runs.simulate(loop, waveform, tolerance).states, reference)
        ratio(f"{name}, error {error:.1e}", took, min(times))
    instants, feeds = waveform.table()
    given = {"times": instants, "disturbances": {"flow": feeds[:, 0], "warmth": feeds[:, 1]}}
    whole = seconds(lambda: rdc.simulate(problem(jacket), **given), 3)
    ratio("rdc.simulate: traces anew, tolerance 1e-8, reads between samples", whole, min(times))


if __name__ == "__main__":
    compare("Non-stiff reactor", 1, ("RK23", "RK45", "LSODA"))
    compare("Stiff reactor", 500, ("LSODA", "BDF", "Radau"))
