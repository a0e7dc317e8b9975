"""The HTML report: one file with no scripts and no outside resources."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from robustdc._files import write_atomically
from robustdc.report.tables import MEANINGS, number, remarks, tables

if TYPE_CHECKING:
    from robustdc.study.result import Result


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a self-contained HTML report.

    Parameters
    ----------
    result
        From `design`, `analyze` or `verify`.
    path
        The file, which is replaced atomically.
    """
    write_atomically(path, page(result))


def page(result: Result) -> str:
    """Return the report of one result."""
    from robustdc.report import plots

    return render(
        "result.html",
        result=result,
        cost=number(result.cost),
        meaning=MEANINGS[result.status],
        tables=tables(result),
        remarks=remarks(result),
        envelopes=plots.envelopes(result),
        witnesses=plots.witnesses(result),
        progress=plots.progress(result),
    )


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped."""
    import jinja2

    loader = jinja2.PackageLoader("robustdc.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(template).render(**values)
