"""A whole verified design of the two-loop tank beside SLSQP around a nested search of the profile.

Both begin at the case's start values. The baseline is stopped as soon as it is within 0.1 % of the library's cost.
"""

from baselines import nested
from measuring import once, ratio, seconds

import robustdc as rdc

if __name__ == "__main__":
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
    ratio("rdc.design, with compiling and verification", first, theirs)
    ratio("again in the same process, with the model compiled", later, theirs)
