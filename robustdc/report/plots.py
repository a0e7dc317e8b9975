"""Which figures each result has: for `plot`, and as SVG images for a page, where no name can run as a script."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from robustdc.errors import InputError, suggest
from robustdc.report import answers, charts, comparing, contents
from robustdc.report.charts import BLUE as BLUE, GREY as GREY, PALE as PALE, RED as RED, Chart
from robustdc.results import Comparison, Proof, Result, Sweep, Trajectory

#: In inches. One chart is about as wide as a phone, and two stand side by side on a desktop.
_WIDTH = 4.5
#: The most signals or decisions that are drawn unasked.
_PANELS = 8
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a name is a $
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "robustdc",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}


@dataclass(frozen=True)
class Image:
    """A figure of a page."""

    caption: str
    source: str


@contextmanager
def figure(height: float, width: float = 8.6) -> Iterator[Figure]:
    """Give an empty figure in the report's style, without touching pyplot."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):  # the browser has the glyphs that we lack
        yield Figure((width, height), layout="constrained")


def data_uri(drawing: Figure) -> str:
    """Return a figure as the `src` of an image."""
    buffer = io.BytesIO()
    drawing.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def images(item: Any) -> dict[str, list[Image]]:
    """Return the figures of a page, by the title of their section."""

    def image(chart: Chart) -> Image:
        with figure(chart.height, _WIDTH) as drawing:
            chart.draw(drawing)
            return Image(chart.caption, data_uri(drawing))

    sections = _charts(item, ()) | ({"Notes": charts.progress(item)} if isinstance(item, Result) else {})
    return {title: [*map(image, found)] for title, found in sections.items()}


def plot(item: Any, names: tuple[str, ...]) -> Figure:
    """Return a pyplot figure with the first two charts side by side; with all of them, if signals were named."""
    found = [chart for group in _charts(item, names).values() for chart in group][: None if names else 2]
    if not found:
        raise InputError("There is nothing to plot, because no design was found at which the loop works.")
    return side_by_side(found)


def side_by_side(found: Sequence[Chart]) -> Figure:
    """Return a pyplot figure with two charts in each row."""
    from matplotlib import pyplot

    rows = [found[first : first + 2] for first in range(0, len(found), 2)]
    heights = [max(chart.height for chart in row) + 0.3 for row in rows]
    # The first figure turns a notebook's inline display on, which leaving the context would undo.
    drawing = pyplot.figure(figsize=(max(_WIDTH * len(rows[0]), 6.4), sum(heights)), layout="constrained")
    with mpl.rc_context(_STYLE):
        parts = drawing.subfigures(len(rows), len(rows[0]), squeeze=False, height_ratios=heights)
        for chart, part in zip(found, parts.ravel(), strict=False):
            chart.draw(part)
            part.suptitle(chart.caption, fontsize=10)
    return drawing


def _charts(item: Any, names: tuple[str, ...]) -> dict[str, list[Chart]]:
    match item:
        case Result():
            ranges = charts.ranges({"": item}, _chosen(names, item.signals, list(item.signals)))
            cases = [charts.worst_case(case, item.units) for case in answers.worst_cases(item, names)]
            return {answers.SAFE: ranges, answers.WORST: cases}
        case Proof():
            return {answers.PROVED: charts.proved(item, _chosen(names, item.limits, list(item.limits)))}
        case Comparison():
            results = {label: result for label, result in comparing.labelled(item).items() if result.signals}
            signals = list(dict.fromkeys(name for result in results.values() for name in result.signals))
            ranges = charts.ranges(results, _chosen(names, signals, signals))
            return {comparing.METHODS: charts.costs(results), comparing.DESIGNS: ranges}
        case Sweep():
            known = comparing.decision_names(item.results)
            decisions = charts.decisions(item, _chosen(names, known, known[:_PANELS]))
            return {comparing.TRADE_OFF: charts.trade_off(item), comparing.DESIGNS: decisions}
        case Trajectory():
            columns = contents.columns_of(item)
            shown = _chosen(names, columns, contents.telling_signals(item)[:_PANELS])
            return {contents.RUN: charts.run(item, {name: columns[name] for name in shown})}
    raise TypeError(type(item))


def _chosen(names: Sequence[str], known: Collection[str], usual: list[str]) -> list[str]:
    """Return the names that were asked for, where an array stands for its elements; or else the usual ones."""
    chosen = []
    for name in names:
        if not isinstance(name, str) or not (found := [x for x in known if name in (x, x.partition("[")[0])]):
            raise InputError(f"There is no {name!r} to plot. {suggest(str(name), known)}")
        chosen += found
    return chosen or usual
