"""The ways to look at what a study returns."""

from __future__ import annotations

import importlib
from typing import Any


class Viewable:
    """Hands itself to `robustdc.report`, as a data frame does to its plotting backend."""

    def plot(self, *names: str) -> Any:
        """Draw it, and return the Matplotlib figure.

        A result or a proof shows its signals' ranges against their limits, and a result also its worst case. A
        comparison or a sweep shows its costs, and a run its signals over time.

        Parameters
        ----------
        names
            The signals to show in place of the usual ones; for a sweep, the decisions.
        """
        return _view("plots").plot(self, names)

    def to_frame(self) -> Any:
        """Return a pandas data frame, with the units in `attrs["units"]`.

        A result has a row for each decision, limit and priced disturbance. A comparison or a sweep has one for each
        design, a proof for each signal, and a run for each instant.
        """
        return _view("frames").frame(self)

    def _repr_html_(self) -> str:
        return str(_view("html").fragment(self))


def _view(module: str) -> Any:
    """The reports import the results, and load Matplotlib and pandas. So they are looked up on use, never imported."""
    return importlib.import_module(f"robustdc.report.{module}")
