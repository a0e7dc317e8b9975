"""Time and memory at ten times the horizon, the realisations, the signals and the states."""

import dataclasses
from functools import partial

import numpy as np
from baselines import reactor
from bench_simulation import problem as reactor_problem
from measuring import megabytes, seconds
from trays import column

import robustdc as rdc


def horizon(samples):
    """The reactor under given steps in its feed."""
    times, feeds = np.repeat(reactor.SAMPLE * np.arange(samples + 1), 2)[1:-1], np.repeat(reactor.feeds(samples), 2, 0)
    given = {"flow": rdc.Profile(times, feeds[:, 0]), "warmth": rdc.Profile(times, feeds[:, 1])}
    return dataclasses.replace(reactor_problem(1), disturbances=given, limits={"T": (340, 360)})


def realisations(count):
    """The two-loop tank with a set of hot flows."""
    flows = {"Fh": rdc.Weighted(np.linspace(0.05, 0.15, count))}
    return dataclasses.replace(rdc.designs.load("mixing-tank-2"), uncertain=flows)


def signals(count):
    """The two-loop tank with limits on `count` outputs, each its own blend of the two valves' positions."""
    problem, shares = rdc.designs.load("mixing-tank-2"), np.linspace(0, 1, count)
    plant = dataclasses.replace(problem.plant, outputs={"blend": lambda v: shares * v.Fc + (1 - shares) * v.z})
    return dataclasses.replace(problem, plant=plant, limits={"blend": (0, 2)}, cost=lambda s: s.Vsp)


def compare(build, size, study):
    measured = []
    for call in (partial(study, build(count)) for count in (size, 10 * size)):
        measured.append((megabytes(call), seconds(call, 1)))  # in this order, so that the model is compiled
    (memory, time), (more_memory, more_time) = measured
    growth = more_time / time, more_memory / memory
    print(
        f"  {build.__name__:<12} {size:4} to {10 * size:4}, {study.__name__:<7} "
        f"{time:5.2f} to {more_time:5.2f} s, {growth[0]:4.1f} times; "
        f"{memory:5.1f} to {more_memory:5.1f} MB, {growth[1]:4.1f} times"
    )


if __name__ == "__main__":
    rdc.verify(horizon(10))  # so that no import is counted
    print("Ten times the size")
    compare(horizon, 2000, rdc.verify)
    compare(realisations, 2, rdc.design)
    compare(signals, 4, rdc.verify)
    compare(column, 40, rdc.verify)
