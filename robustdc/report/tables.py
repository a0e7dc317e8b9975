"""What a report says, as plain text, which the terminal, the HTML page and the notebook all show."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from robustdc.results.wording import number, quantity, unit_of


@dataclass(frozen=True)
class Table:
    """Rows of text under a title. The first column is a name, and the others are aligned as numbers."""

    title: str
    headings: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Section:
    """One question: the sentences that answer it, then the tables and remarks that bear them out."""

    title: str
    answer: Sequence[str] = ()
    tables: Sequence[Table] = ()
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Report:
    """A title and sections, with the verdict if there is one: its `status`, its `words` and their `meaning`."""

    title: str
    sections: list[Section]
    status: str = ""
    words: str = ""
    meaning: str = ""


def filled(*tables: Table) -> list[Table]:
    """Return the tables that have rows, without their columns that say nothing."""
    found = []
    for table in (table for table in tables if table.rows):
        kept = [i for i in range(len(table.headings)) if any(row[i] not in ("", "-") for row in table.rows)]
        found.append(Table(table.title, [table.headings[i] for i in kept], [[x[i] for i in kept] for x in table.rows]))
    return found


def span(pair: tuple[float, float] | None) -> str:
    """Return text such as `1 to 2`, or a dash."""
    return "-" if pair is None else " to ".join(dict.fromkeys(map(number, pair)))


def assignments(values: Mapping[str, float], units: Mapping[str, str]) -> str:
    """Return text such as `Fh = 0.15 m³/h`."""
    return ", ".join(f"{name} = {quantity(value, unit_of(units, name))}" for name, value in values.items())
