"""A whole verified design of the two-loop tank beside SLSQP around a nested search of the profile.

Both begin at the case's start values. The baseline is stopped as soon as it is within 0.1 % of the library's cost.
"""

import os
import statistics
import tempfile

from baselines import nested
from measuring import command, once, ratio, seconds

import robustdc as rdc


def process():
    """Return the CPU time of the whole command."""
    return command("design", "mixing-tank-2")[1]


if __name__ == "__main__":
    cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # so that the first use compiles
    os.environ["ROBUSTDC_CACHE"] = os.path.join(cache.name, "library")
    problem, design = rdc.designs.load("mixing-tank-2"), rdc.design
    result, first = once(lambda: design(problem))
    later, checking = seconds(lambda: design(problem), 3), seconds(lambda: rdc.verify(problem, result), 3)
    baseline = nested.Design()
    (decisions, size), theirs = once(lambda: baseline.solve(1.001 * result.cost))
    check = rdc.verify(problem, decisions)
    lowest, highest = check.signals["V"].worst_found
    print("A design of the two-loop tank")
    print(f"  nested search: {size:.5f} m3 after {baseline.searches} designs and {theirs:.1f} s")
    print(f"  its design is {check.status}: V runs from {lowest:.7f} to {highest:.7f} m3, and its limit is 0.9")
    print(f"  robustdc: {result.cost:.5f} m3, {result.status}; verification alone takes {checking:.2f} s")
    ratio("rdc.design on first use, with compiling and verification", first, theirs)
    ratio("again in the same process, with the model compiled", later, theirs)
    os.environ["ROBUSTDC_CACHE"] = os.path.join(cache.name, "command")
    cold, warm = process(), statistics.median(process() for _ in range(3))
    ratio("robustdc design as a process, with an empty cache", cold, theirs)
    ratio("robustdc design as a process, with the model cached", warm, theirs)
    cache.cleanup()
