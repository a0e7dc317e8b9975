"""The figures of docs/tennessee-eastman.md. Arguments choose among them; all of them take over two hours.

`evaluation`  one evaluation by three methods
`workers`     one study on one worker and on two
`published`   the published designs, priced and verified
a case        its design on two workers, checked again
a JSON file   that stored result, checked again
"""

import sys
import tempfile
from pathlib import Path

from measuring import command, once

import robustdc as rdc
from robustdc.designs import tennessee_eastman as te
from robustdc.designs.tennessee_eastman import economics

CASES = [
    f"te-{name}" for name in ("reactor-a", "reactor-ab", "tuning-only", "reactor-uncertain", "plant-a", "plant-ab")
]
CASES += ["te-reactor-a-25h", "te-reactor-ab-25h", "te-plant-a-sampled", "te-plant-ab-sampled"]
CASES += [f"te-steps-{name}" for name in ("reactor", "alternating", "plant")]
FLOWS = ("G_flow", "H_flow")


def evaluation():
    """Print the time of every envelope at the design of Table 5.5. The source's ratios are 1 : 2 : 81."""
    problem, design = rdc.designs.load("te-reactor-a"), te.PUBLISHED["5.5"].decisions
    rdc.simulate(problem, design, times=[0, 1])  # compiles the model
    for method in ("mu", "mu-sim", "dynopt"):
        took = once(lambda method=method: rdc.analyze(problem, design, method))[1]
        print(f"one evaluation of te-reactor-a by {method:<8} {took:7.2f} s CPU", flush=True)


def designed(case, count):
    """Design a case as a whole process, and return the result and the wall time."""
    with tempfile.TemporaryDirectory() as folder:
        file, method = Path(folder, "result.json"), "pse-trust" if "steps" in case else "mu-sim"
        wall, _, megabytes, _ = command(
            "design", case, "--method", method, "--workers", str(count), "--json", str(file)
        )
        result = rdc.Result.load(file)
    print(f"{result}\n  {wall:.0f} s on {count} worker(s); the largest process held {megabytes:.0f} MB", flush=True)
    return result, wall


def workers():
    (alone, slow), (shared, quick) = designed("te-reactor-a", 1), designed("te-reactor-a", 2)
    print(f"two workers are {slow / quick:.2f} times faster; same design: {alone.decisions == shared.decisions}")
    return shared


def published(*tables):
    """Print each verdict, and the least that the surplus would cost if production were raised to cover the dips."""
    for table in tables or te.PUBLISHED:
        design = te.PUBLISHED[table]
        result = rdc.verify(rdc.designs.load(design.case), design.decisions)
        print(
            f"Table {table}: {result.cost:.5g} $/yr, {result.status}",
            *(x.message for x in result.violations),
            sep="\n  ",
        )
        rests, dips = (
            [getattr(result.signals[name], part)[0] for name in FLOWS] for part in ("nominal", "worst_found")
        )
        share = max((economics.DEMAND - dip) / rest for dip, rest in zip(dips, rests, strict=True))
        extra = economics.variability_cost(*(economics.DEMAND + share * rest for rest in rests))
        print(f"  with the demand met: at least {result.cost + economics.HOURS_PER_YEAR * extra:.5g}", flush=True)


def checked(result):
    """Verify a design with a seed that it has not met, and replay it under sampled control."""
    problem = rdc.designs.load(result.problem)
    if "steps" in result.problem or problem.duration:
        return
    again = rdc.verify(problem, result, seed=result.seed + 1)
    print(f"{result.problem} with another seed: {again.status}", *(x.message for x in again.violations), sep="\n  ")
    try:
        sampled = te.sampled_extremes(problem, result)
    except rdc.OperatingError as error:
        sampled = {}
        print(f"  under sampled control, {error}")
    for name, signal in result.signals.items():
        spans = (signal.worst_found, again.signals[name].worst_found, sampled.get(name))
        print(
            f"  {name:<20}", *(f"{x[0]:9.2f} to {x[1]:8.2f}" for x in spans if x), f"limits {signal.limits}", flush=True
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["evaluation", "workers", "published", *CASES[1:]]:
        if name == "evaluation":
            evaluation()
        elif name == "published":
            published()
        elif name == "workers":
            checked(workers())
        else:
            checked(rdc.Result.load(name) if name.endswith(".json") else designed(name, 2)[0])
