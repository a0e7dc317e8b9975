"""Verify generated plants, and print one line for each: `python -m generated KIND|all FIRST COUNT`."""

import argparse
import itertools
import sys

from . import KINDS, make, trial

ROW = "{:<19} {:>5} {:>6}  {:<9} {:<9} {:>10}  {:<7} {:>7}  {}"


def _row(case, outcome):
    replays = {True: "yes", False: "NO", None: "-"}[outcome.replays]
    remark = case.variant + (": THE TRUTH IS BEATEN" if outcome.beaten else "")
    verdicts = outcome.inside, outcome.outside or "-", f"{outcome.found:.4g}", replays
    return ROW.format(case.kind, case.seed, case.states, *verdicts, f"{outcome.seconds:.1f}", remark)


def main():
    parser = argparse.ArgumentParser(prog="python -m generated", description=__doc__)
    parser.add_argument("kind", choices=[*KINDS, "all"])
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int, help="the number of seeds of each kind")
    parser.add_argument("--lags", type=int, help="give each plant this many lags downstream, and mix all its states")
    arguments = parser.parse_args()
    kinds = KINDS if arguments.kind == "all" else [arguments.kind]

    print(ROW.format("kind", "seed", "states", "inside", "outside", "found/true", "replays", "CPU s", "variant"))
    outcomes, errors = [], 0
    for kind, seed in itertools.product(kinds, range(arguments.first, arguments.first + arguments.count)):
        try:
            case = make(kind, seed).enlarged(arguments.lags) if arguments.lags else make(kind, seed)
            outcomes.append(trial.run(case))
            print(_row(case, outcomes[-1]), flush=True)
        except Exception as error:
            errors += 1
            print(f"{kind:<19} {seed:>5}  raised {error!r:.200}", flush=True)

    outside = [outcome.outside == "verified" for outcome in outcomes if outcome.outside]
    faults = {
        "verified with the limit inside the truth": sum(outcome.inside == "verified" for outcome in outcomes),
        "with a counterexample that does not replay": sum(outcome.replays is False for outcome in outcomes),
        "with a truth that was beaten": sum(outcome.beaten for outcome in outcomes),
        "raised an exception": errors,
    }
    print(f"\n{len(outcomes) + errors} cases in {sum(outcome.seconds for outcome in outcomes):.0f} CPU seconds")
    print(f"{sum(outside)} of {len(outside)} verified with the limit outside a finite truth")
    for fault, count in faults.items():
        print(count, fault)
    return int(any(faults.values()) or sum(outside) < trial.VERIFIED_SHARE * len(outside))


if __name__ == "__main__":
    sys.exit(main())
