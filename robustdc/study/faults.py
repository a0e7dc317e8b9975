"""Find the history and the time at which an MPC's programme becomes infeasible under bounded disturbances."""

from __future__ import annotations

from collections.abc import Mapping

from robustdc._values import Array
from robustdc.envelopes.attack import Attack
from robustdc.envelopes.climb import BreakdownError
from robustdc.simulation.runs import DivergedError, Run
from robustdc.simulation.sampled import simulate_sampled
from robustdc.simulation.waveform import Waveform
from robustdc.study.bench import Bench
from robustdc.study.scenarios import Scenario
from robustdc.study.verification import Breakdown, Verification


def locate_faults(bench: Bench, design: Mapping[str, float], verification: Verification, seed: int) -> Verification:
    """Give a witness to a failure that ended the attack without one. It stays inconclusive if none is found."""
    if bench.problem._kind == "bounded" and not all(law.traceable for law in bench.problem.controllers):
        for breakdown in [item for item in verification.breakdowns if not item.conclusive][:1]:
            found = bench.map(_provoke, [(design, breakdown.scenario, seed)])[0]
            if isinstance(found, Breakdown):
                verification.breakdowns = [found, *(item for item in verification.breakdowns if item.conclusive)]
    return verification


class _TimedAttack(Attack):
    def _run(
        self, waveform: Waveform, tolerance: float, state: Array | None = None, whole: Waveform | None = None
    ) -> Run:
        try:
            return simulate_sampled(self.point, waveform, tolerance, state)
        except DivergedError as error:
            raise BreakdownError(error, whole or waveform) from None


def _provoke(bench: Bench, design: Mapping[str, float], scenario: Scenario, seed: int) -> Breakdown | None:
    attack = _TimedAttack(bench.operating_point(design, scenario), bench.targets.rows, seed, {})
    try:
        attack.step()
        attack.replay([(side, column) for side in (0, 1) for column in range(len(bench.targets.rows))])
        attack.probe()
    except BreakdownError as error:
        return Breakdown(scenario, str(error), error.waveform)
    return None
