"""The closing summary on a terminal. Every cell is `Text`, so a user's name is never read as markup."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, Group
from rich.table import Table as RichTable
from rich.text import Text

from robustdc._display import printable
from robustdc.report.tables import Report, Table

_COLOURS = {
    "verified": "green",
    "proved": "green",
    "violated": "red",
    "infeasible": "red",
    "failed": "red",
    "binds": "yellow",
    "EXCEEDED": "red",
}
_GAP = "  "
#: A space at which a line may break: none beside the sign in `T <= 355`, and none between a number and its unit.
_BREAK = re.compile(r"(?<![=\d]) (?![<>]?= )")


def summary(report: Report) -> Any:
    """Return the sections, closed by the verdict so that it is the last thing on the screen."""
    parts: list[Any] = [] if report.words else [_Sentence(report.title), Text()]
    for section in report.sections:
        parts += [Text(section.title, "bold"), *map(_Sentence, section.answer)]
        parts += [Text()] * bool(section.answer)
        parts += [*map(table, section.tables), *map(_Sentence, section.remarks), *[Text()] * bool(section.remarks)]
    if report.words:
        style = f"bold {_COLOURS.get(report.status, 'yellow')}"
        parts += [Text.assemble(_text(f"{report.title}: "), _text(report.words, style)), Text(report.meaning)]
    return Group(*parts)


def listing(cases: Mapping[str, str]) -> Any:
    """Return the shipped cases, each with its line."""
    grid = RichTable(box=None, show_header=False, pad_edge=False)
    grid.add_column(no_wrap=True, style="bold")
    for case in cases.items():
        grid.add_row(*map(_text, case))
    return grid


def table(content: Table) -> Any:
    """Return one table. No cell is wrapped or cut: columns that do not fit go on below, beside the first again."""
    return _Table(content)


@dataclass(frozen=True)
class _Sentence:
    """Text that wraps between words, with its later lines indented."""

    text: str

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        line, *words = _BREAK.split(printable(self.text))
        for word in words:
            if cell_len(f"{line} {word}") > options.max_width:
                yield _whole(Text(line))
                line = " "
            line += f" {word}"
        yield _whole(Text(line))


@dataclass(frozen=True)
class _Table:
    content: Table

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        headings, *body = ([*map(printable, row)] for row in (self.content.headings, *self.content.rows))
        head = [headings]
        needed = sum(width + len(_GAP) for width in _widths([headings, *body])) - len(_GAP)
        if needed > options.max_width and any(" (" in x for x in headings):
            split = [heading.partition(" (") for heading in headings]  # each unit goes under its name
            head = [[name for name, _, _ in split], [f"{bracket}{unit}".lstrip() for _, bracket, unit in split]]
        widths = _widths(rows := [*head, *body])
        if self.content.title:
            yield _text(self.content.title, "italic")
        for columns in _groups(widths, options.max_width):
            for index, row in enumerate(rows, 1 - len(head)):
                line = Text(style="underline" * (not index))
                for column in columns:
                    room = " " * (widths[column] - cell_len(row[column]))
                    cell = _GAP + room + row[column] if column else row[column] + room
                    line.append(cell, _COLOURS.get(row[column], "") * bool(index > 0 and column))
                yield _whole(line)
            yield Text()


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(map(cell_len, column)) for column in zip(*rows, strict=True)]


def _groups(widths: list[int], room: int) -> list[list[int]]:
    """Return the columns in groups that fit, each led by the first."""
    groups = [[0]]
    for column in range(1, len(widths)):
        if len(groups[-1]) > 1 and sum(widths[i] + len(_GAP) for i in groups[-1]) + widths[column] > room:
            groups.append([0])
        groups[-1].append(column)
    return groups


def _whole(line: Text) -> Text:
    line.rstrip()
    line.no_wrap, line.overflow = True, "ignore"
    return line


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
