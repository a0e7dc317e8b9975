"""Time and memory of the Tennessee Eastman studies, and the time of one evaluation by three methods.

Name cases as arguments to run only those, or `evaluation` for the comparison alone.
"""

import sys

from measuring import report, seconds

import robustdc as rdc

STUDIES = {
    **dict.fromkeys(["te-reactor-a", "te-reactor-ab", "te-tuning-only", "te-plant-a", "te-plant-ab"], "mu-sim"),
    "te-steps-reactor": "pse-trust",
}


def evaluations():
    """Print the time of every envelope at the design of Table 5.5. The source's ratios are 1 : 2 : 81."""
    problem, design = rdc.designs.load("te-reactor-a"), rdc.designs.tennessee_eastman.PUBLISHED["5.5"].decisions
    rdc.simulate(problem, design, times=[0, 1])  # compiles the model
    for method in ("mu", "mu-sim", "dynopt"):
        took = seconds(lambda method=method: rdc.analyze(problem, design, method), repeats=1)
        print(f"one evaluation of te-reactor-a by {method:<8} {took:7.2f} s CPU")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["evaluation", *STUDIES]:
        if name == "evaluation":
            evaluations()
        else:
            report("design", name, "--method", STUDIES.get(name, "auto"))
