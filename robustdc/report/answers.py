"""The report of a result, in the order of an engineer's questions; and that of a proof."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustdc.report.tables import Report, Section, Table, assignments, filled, span
from robustdc.results import LimitResult, Proof, Result, Status, Witness, plain_words, shortfall_of
from robustdc.results.wording import listed, number, quantity, unit_of, with_unit

MEANINGS = {
    "verified": "A search on the nonlinear plant found no violation. That is evidence, not proof.",
    "violated": "A search on the nonlinear plant broke this design.",
    "infeasible": "The method's envelope does not fit inside the limits.",
    "stopped": "The run ended before the design was verified, or its evidence settles nothing.",
    "unverified": "The method's envelope fits inside the limits. The design has not been verified.",
    "proved": "Every limit is proved on the nonlinear plant, for all admissible disturbances and parameters.",
    "not proved": "That says nothing against the design. Only a verification can show a violation.",
}
SAFE, COST, BINDS, WORST = "Is it safe?", "What does it cost?", "What binds?", "What was the worst case?"
PROVED = "What is proved?"
#: The most savings and worst cases that are shown, and the most moves that are put into words.
_SAVINGS, _WORST_CASES, _MOVES = 5, 6, 3
#: The keys of `Result.evidence` that count no disturbance history.
_VALUES, _SCREENS = "parameter values simulated", ("parameter values", "screen of", "steady state at")


@dataclass(frozen=True)
class WorstCase:
    """A witness with what it shows: a signal and its limit; or with no name, a broken constraint or loop."""

    title: str
    witness: Witness
    name: str = ""
    limit: float | None = None
    #: The extreme that the verification found, which a simplified witness all but reaches.
    value: float | None = None


def of_result(result: Result) -> Report:
    """Return the report of a design, an analysis or a verification."""
    words = f"{result.status}{' and proved' * result.proved}, cost {quantity(result.cost, _cost_unit(result))}"
    work = f"{result.simulations} simulations in {result.seconds:.1f} s, seed {result.seed}, robustdc {result.version}."
    notes = Section("Notes", remarks=[*filter(None, [result.error]), *result.notes, work])
    sections = [_safe(result), _cost(result), _binds(result), _worst(result), notes]
    meaning = MEANINGS["proved" if result.proved else result.status]
    shown = [section for section in sections if section.answer or section.tables or section.remarks]
    return Report(f"{result.problem} by {result.method}", shown, str(result.status), words, meaning)


def of_proof(proof: Proof) -> Report:
    """Return the design, and each signal's proved range beside its limits."""
    columns = {"proved": proof.signals}
    if 0 < proof.share < 1:
        columns["proved for the share"] = proof.signals_at_share
    signals = [
        [name, unit_of(proof.units, name), *map(number, ends), *(span(ranges[name]) for ranges in columns.values())]
        for name, ends in proof.limits.items()
    ]
    decisions = [[name, number(x), unit_of(proof.units, name)] for name, x in proof.decisions.items()]
    tables = filled(
        Table("", ["signal", "unit", "low limit", "high limit", *columns], signals),
        Table("", ["decision", "value", "unit"], decisions),
    )
    remarks = [*proof.notes, f"{proof.seconds:.1f} s, robustdc {proof.version}."]
    status, words = ("verified", "proved") if proof.holds else ("", "not proved")
    section = Section(PROVED, shortfall_of(proof), tables, remarks)
    return Report(proof.problem, [section], status, words, MEANINGS[words])


def worst_cases(result: Result, names: tuple[str, ...] = ()) -> list[WorstCase]:
    """Return the worst cases that matter, each in its simplest form and the broken ones first; or those of `names`."""
    broken = {(limit.name, limit.side) for limit in result.limits if _state(limit) == "EXCEEDED"}
    binding = {(limit.name, limit.side) for limit in result.limits if limit.binding}
    simplified = any(any(signal.simplest) for signal in result.signals.values())  # the first release stored none
    ranked = []
    for name, signal in result.signals.items():
        for side, word in enumerate(("low", "high")):
            witness = signal.simplest[side] or signal.witnesses[side]
            wanted = name in names if names else signal.simplest[side] or not simplified
            if wanted and witness and witness.response and signal.worst_found:
                # Of random runs, `worst_found` is a statistic, which the worst of them passes.
                value = witness.response[-1] if result.coverage else signal.worst_found[side]
                case = WorstCase(f"{word.title()}est {name}", witness, name, signal.limits[side], value)
                ranked.append((((name, word) not in broken, (name, word) not in binding), case))
    failures = [
        WorstCase(f"{x.name} is broken" if x.name else "The loop fails", x.witness)
        for x in result.violations
        if x.witness.times and x.witness.disturbances and not x.witness.response and x.name not in result.signals
    ]
    return [*failures, *(case for _, case in sorted(ranked, key=lambda pair: pair[0]))][:_WORST_CASES]


def _cost_unit(result: Result) -> str:
    return unit_of(result.units, "cost")


def _safe(result: Result) -> Section:
    how = "as often as was asked, as far as fresh draws can show" if result.coverage else "as far as a search can show"
    answer = {
        Status.VERIFIED: "Yes, and that is proved." if result.proved else f"Yes, {how}.",
        Status.VIOLATED: "No.",
        Status.INFEASIBLE: "Not by this method's envelope.",
    }.get(result.status, "That is not known.")
    rows = [[x.limit, x.statistic, number(x.asked), number(x.estimate), span(x.interval)] for x in result.coverage]
    draws = Table("Fresh draws", ["limit", "statistic", "asked", "found", "95 % interval"], rows)
    violations = [f"Violated: {violation.message}" for violation in result.violations]
    free = f"This allows {listed(result.free_outputs)} any value. If a real valve cannot follow, add a clip or a limit."
    caveats = [free] * bool(result.verified and result.free_outputs)
    return Section(SAFE, [" ".join([answer, *_searched(result)]), *caveats, *violations], filled(draws))


def _searched(result: Result) -> list[str]:
    """Return a sentence on what the verification tried, if it ran."""
    histories = {plain_words(kind): count for kind, count in result.evidence.items() if not kind.startswith(_SCREENS)}
    if not (total := sum(histories.values())):
        return []
    kinds = f" of {len(histories)} kinds" if len(histories) > 1 else f" ({next(iter(histories))})"
    values = result.evidence.get(_VALUES, 0)
    where = f", at {values} values of the uncertain parameters" * (values > 1)
    return [f"The verification made {total} {'trial' if total == 1 else 'trials'}{kinds}{where}."]


def _cost(result: Result) -> Section:
    unit, units = _cost_unit(result), result.units
    decisions = [
        [name, number(value), unit_of(units, name), f"{end} end" if (end := result.at_bounds.get(name)) else ""]
        for name, value in result.decisions.items()
    ]
    parts = [[name, number(value)] for name, value in result.cost_parts.items() if len(result.cost_parts) > 1]
    tables = filled(
        Table("", ["part", with_unit("cost", unit)], parts),
        Table("", ["decision", "value", "unit", "on its range"], decisions),
    )
    subject = "The nearest design" if result.status is Status.INFEASIBLE and result.published else "It"
    answer = f"{subject} costs {quantity(result.cost, unit)}." if np.isfinite(result.cost) else "It has no finite cost."
    return Section(COST, [answer], tables)


def _binds(result: Result) -> Section:
    units = result.units
    limits = [
        [str(x), _state(x), number(x.price, 3), number(x.value), number(x.margin, 3), unit_of(units, x.name)]
        for x in result.limits
    ]
    ranges = [
        [f"{name}, {result.at_bounds.get(name)} end", unit_of(units, name), number(price, 3)]
        for name, price in result.bound_prices.items()
        if price is not None
    ] + [
        [f"{name}, width", unit_of(units, name), number(price, 3)]
        for name, price in result.disturbance_prices.items()
        if price is not None
    ]
    tables = filled(
        Table("", ["limit", "", "price", "reaches", "margin", "unit"], limits),
        Table("", ["range", "unit", "price"], ranges),
    )
    binding = [str(limit) for limit in result.limits if limit.binding]
    plain = [f"At or past its limit: {listed(binding)}." if binding else "No limit binds."] * bool(limits)
    in_unit = f", in {_cost_unit(result)}," * bool(_cost_unit(result))
    priced = bool(ranges) or any(limit.price for limit in result.limits)
    legend = [f"A price is the change in cost{in_unit} for each unit that a bound or a width rises."] * priced
    return Section(BINDS, result.savings[:_SAVINGS] or plain, tables, [*legend, *result.unpriced])


def _state(limit: LimitResult) -> str:
    if limit.margin < -1e-9 * abs(limit.bound):
        return "EXCEEDED"
    return "binds" if limit.binding else ""


def _worst(result: Result) -> Section:
    rows = [
        [name, unit_of(result.units, name), *map(span, (x.nominal, x.envelope, x.worst_found, x.proved))]
        for name, x in result.signals.items()
    ]
    table = Table("", ["signal", "unit", "at start", "envelope", "worst found", "proved range"], rows)
    told = [_in_words(case, result) for case in worst_cases(result)]
    if not told:
        places = [(limit, assignments(limit.parameters, result.units)) for limit in result.limits if limit.binding]
        told = [f"{limit} is worst at {place}." for limit, place in places if place]
    return Section(WORST, told, filled(table))


def _in_words(case: WorstCase, result: Result) -> str:
    witness, units = case.witness, result.units
    if witness.disturbances and witness.origin in ("given profile", "worst random run"):
        how = f"the {witness.origin}"
    else:
        moves = [_moves(name, np.array(x), np.array(witness.times), result) for name, x in witness.disturbances.items()]
        how = listed(moves) if len(moves) <= _MOVES else f"{len(moves)} disturbances"
    cause = "; ".join(filter(None, [how, assignments(witness.parameters, units)]))
    if not case.name:
        return f"{case.title}: {cause}."
    value = quantity(case.value, unit_of(units, case.name))
    time = quantity(witness.times[-1], unit_of(units, "time"), 3)
    return f"{case.title}: {value} at time {time}.{f' The cause: {cause}.' * bool(cause)}"


def _moves(name: str, values: np.ndarray, times: np.ndarray, result: Result) -> str:
    """Return what one disturbance does, in words."""
    unit, time = unit_of(result.units, name), unit_of(result.units, "time")
    changes = np.flatnonzero(np.abs(np.diff(values)) > 1e-9 * np.abs(values).max()) + 1
    if len(changes) >= _MOVES:
        low, high = number(values.min(), 4), quantity(values.max(), unit, 4)
        return f"{name} moves {len(changes)} times between {low} and {high}"
    later = "".join(f", then {quantity(values[i], unit, 4)} at {quantity(times[i], time, 3)}" for i in changes)
    return f"{name} is {quantity(values[0], unit, 4)}{later or ' throughout'}"
