"""The reports of several designs side by side: a comparison, or a sweep."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from robustdc.report.tables import Report, Section, Table, filled
from robustdc.results import Comparison, Result, Sweep
from robustdc.results.wording import listed, number, unit_of, with_unit

METHODS, DESIGNS, TRADE_OFF = "Which method is cheapest?", "How do the designs differ?", "What is the trade-off?"
LEGEND = (
    '"Published" is a method\'s own design with the cost that it claims; "final" is after any repair, priced to cover '
    "what the verification found. Looseness is the envelope's reach over the reach found, at the published design, on "
    "the sides that bind or are priced: below 1 it fell short. Verified is evidence, not proof. "
    "A proved design is verified too."
)


def labelled(series: Comparison | Sweep) -> dict[str, Result]:
    """Return the results by method or by value, numbering one that appears more than once."""
    names = [*map(number, series.values)] if isinstance(series, Sweep) else [result.method for result in series]
    labels = [
        f"{name} ({names[: i + 1].count(name)})" if names.count(name) > 1 else name for i, name in enumerate(names)
    ]
    return dict(zip(labels, series, strict=True))


def decision_names(results: Sequence[Result]) -> list[str]:
    """Return the decisions of any of these designs. They differ with the discrete choices."""
    return list(dict.fromkeys(name for result in results for name in result.decisions))


def of_comparison(comparison: Comparison) -> Report:
    """Return one row for each method, and the designs side by side."""
    results, units = labelled(comparison), comparison[0].units
    cost = with_unit("cost", unit_of(units, "cost"))
    headings = ["method", "final", cost, "published", "its cost", "looseness", "runs", "time (s)"]
    methods = Table("", headings, [_row(*item) for item in results.items()])
    rows = [
        [name, unit_of(units, name), *(number(result.decisions.get(name)) for result in comparison)]
        for name in decision_names(comparison.results)
    ]
    costs = {label: result.cost for label, result in results.items() if result.verified}
    answer = f"Of the verified designs, that of {min(costs, key=costs.__getitem__)}." if costs else "None is verified."
    boxed = [note for x in comparison for note in x.notes if "bounding box" in note or "critical profiles" in note]
    sections = [
        Section(METHODS, [answer], filled(methods), [*_failures(results), *dict.fromkeys(boxed), LEGEND]),
        Section(DESIGNS, tables=filled(Table("", ["decision", "unit", *results], rows))),
    ]
    return Report(f"{comparison[0].problem}: methods compared", sections)


def of_sweep(sweep: Sweep) -> Report:
    """Return one row for each value: its verdict, cost and what binds, and then its design."""
    results, units, heading = labelled(sweep), sweep[0].units, with_unit(sweep.name, sweep.unit)
    rows = [
        [label, _verdict(x), number(x.cost if x.verified else None), ", ".join(_binding(x))]
        for label, x in results.items()
    ]
    costs = Table("", [heading, "verdict", with_unit("cost", unit_of(units, "cost")), "binds"], rows)
    names = decision_names(sweep.results)
    rows = [[label, *(number(x.decisions.get(name)) for name in names)] for label, x in results.items() if x.verified]
    designs = Table("", [heading, *(with_unit(name, unit_of(units, name)) for name in names)], rows)
    failed = [label for label, result in results.items() if not result.verified]
    answer = f"No design is verified at {sweep.name} = {listed(failed)}." if failed else "Every design is verified."
    reasons = _failures({f"{sweep.name} = {label}": result for label, result in results.items()})
    remarks = [*reasons, "Verified is evidence, not proof. Each optimum is local."]
    sections = [Section(TRADE_OFF, [answer], filled(costs), remarks), Section(DESIGNS, tables=filled(designs))]
    return Report(f"{sweep[0].problem} by {sweep[0].method}: a sweep of {sweep.name}", sections)


def _binding(result: Result) -> list[str]:
    return [f"{limit.name} {limit.side}" for limit in result.limits if limit.binding]


def _failures(results: Mapping[str, Result]) -> list[str]:
    """Return why any has no verified design."""
    lines = []
    for label, result in results.items():
        if result.error:
            lines.append(f"{label} failed: {result.error}")
        elif not result.verified:
            reasons = [violation.message for violation in result.violations] or result.savings or result.notes[-1:]
            lines += [f"{label}: {reason}" for reason in reasons]
    return lines


def _verdict(result: Result) -> str:
    return "failed" if result.error else "proved" if result.proved else str(result.status)


def _row(label: str, result: Result) -> list[str]:
    own, seconds = result.published, f"{result.seconds:.1f}"
    if result.error:
        return [label, _verdict(result), "-", "-", "-", "-", "-", seconds]
    published = [str(own.status), number(own.cost)] if own else ["-", "-"]
    looseness = "-".join(dict.fromkeys(f"{x:.2f}" for x in own.looseness)) if own and own.looseness else "-"
    return [label, _verdict(result), number(result.cost), *published, looseness, str(result.simulations), seconds]
