"""The verdict on one design. It is the same for every method, which can only add places to look."""

from __future__ import annotations

import dataclasses
import logging
from collections.abc import Mapping, Sequence

from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.delay_orders import with_needed_orders
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.model.structure import Kind
from robustdc.verification.evidence import Evidence, counterexamples, verdict
from robustdc.verification.falsification import falsify
from robustdc.verification.statistical import verify_on_draws
from robustdc.verification.trace_check import with_trace_checked
from robustdc.worst_case.elite import EliteSet

_log = logging.getLogger(__name__)


def verify_design(
    compiled: CompiledProblem,
    design: Mapping[str, float],
    seed: int,
    hints: Mapping[Scenario, EliteSet | None],
    *,
    provisional: bool = False,
    earlier: Sequence[Evidence] = (),
) -> Evidence:
    """Try to falsify a design on the nonlinear plant. `hints` are scenarios to look at, with any known worst cases.

    A `provisional` design is repaired if it fails, so any violation will do. The counterexamples to `earlier`
    designs are run again.
    """
    finer = with_needed_orders(compiled, design)
    with finer.afresh():
        if compiled.structure.kind is Kind.RANDOM:
            evidence = verify_on_draws(finer, design, seed)
        else:
            evidence = falsify(finer, design, seed, hints, counterexamples(compiled, earlier), provisional=provisional)
        evidence = with_trace_checked(finer, design, evidence)
    if finer is not compiled:
        evidence = _in_terms_of(compiled, finer, evidence)
    reasons = [failure.message for _, failure in evidence.failures[:1]] + [x for _, x in evidence.broken.values()]
    _log.info("Verification: %s. %s", verdict(evidence), " ".join(reasons))
    return evidence


def _in_terms_of(compiled: CompiledProblem, finer: CompiledProblem, evidence: Evidence) -> Evidence:
    """Return the evidence without the signals that a closer approximation of the dead times adds."""
    compiled.loop.simulations += finer.loop.simulations
    own, more = (x.loop.equations.signals for x in (compiled, finer))
    kept = [row for name, rows in own.rows.items() for row in more.rows[name][: len(rows)]]

    def narrowed(ranges: Ranges) -> Ranges:
        statistics = {name: values[kept] for name, values in ranges.statistics.items()}
        return dataclasses.replace(ranges, nominal=ranges.nominal[kept], statistics=statistics)

    records = {s: dataclasses.replace(record, ranges=narrowed(record.ranges)) for s, record in evidence.records.items()}
    orders = ", ".join(f'{delay.order} for "{name}"' for name, delay in finer.problem.plant.delays.items())
    note = f"The verification was steered by closer approximations of the dead times, of order {orders}."
    return dataclasses.replace(evidence, records=records, notes=[*evidence.notes, note])
