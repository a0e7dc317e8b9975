"""The HTML report: one file with no scripts and no outside resources; and the same for a notebook."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from robustdc._files import write_atomically

if TYPE_CHECKING:
    from robustdc.results import Comparison, Proof, Result, Sweep, Trajectory


def write_report(result: Result | Comparison | Proof | Sweep | Trajectory, path: str | os.PathLike[str]) -> None:
    """Write a self-contained HTML report.

    Parameters
    ----------
    result
        From `design`, `analyze`, `verify`, `prove`, `compare`, `sweep` or `simulate`.
    path
        The file, which is replaced atomically.
    """
    write_atomically(path, page(result))


def page(item: object) -> str:
    """Return the report of anything that a study returns, with its figures."""
    from robustdc.report.contents import report_of
    from robustdc.report.plots import images

    return render("report.html", report=report_of(item), images=images(item))


def fragment(item: object) -> str:
    """Return the report for a notebook. It leaves the figures to `plot`."""
    from robustdc.report.contents import report_of

    return render("fragment.html", report=report_of(item), images={})


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped."""
    import jinja2

    loader = jinja2.PackageLoader("robustdc.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template(template).render(**values)
