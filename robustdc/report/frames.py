"""What a study returns, as a pandas data frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from robustdc.report.comparing import decision_names, labelled
from robustdc.report.contents import columns_of
from robustdc.results import Comparison, Proof, Result, Sweep, Trajectory
from robustdc.results.wording import unit_of

_OF_A_RESULT = ["name", "kind", "side", "value", "bound", "margin", "binding", "price", "unit"]
_OF_A_PROOF = ["low limit", "high limit", "proved low", "proved high"]


def frame(item: Result | Proof | Comparison | Sweep | Trajectory) -> Any:
    """Return its table, as `Viewable.to_frame` describes."""
    match item:
        case Result():
            return _labelled(_of_result(item), item.units)
        case Proof():
            rows = {name: [*ends, *(item.signals[name] or (None, None))] for name, ends in item.limits.items()}
            table = pd.DataFrame.from_dict(rows, orient="index", columns=_OF_A_PROOF, dtype=float)
            return _labelled(table.rename_axis("signal"), item.units)
        case Trajectory():
            return _labelled(pd.DataFrame(columns_of(item), index=pd.Index(item.times, name="time")), item.units)
        case Sweep():
            table = _of_designs(item.results, pd.Index(item.values, name=item.name))
            return _labelled(table, {**item[0].units, **({item.name: item.unit} if item.unit else {})})
        case Comparison():
            return _labelled(_of_designs(item.results, pd.Index([*labelled(item)], name="method")), item[0].units)


def _labelled(table: Any, units: Mapping[str, str]) -> Any:
    table.attrs["units"] = dict(units)
    return table


def _of_result(result: Result) -> Any:
    rows: list[dict[str, Any]] = [
        {
            "name": name,
            "kind": "decision",
            "side": result.at_bounds.get(name),
            "value": value,
            "binding": name in result.at_bounds,
            "price": result.bound_prices.get(name),
        }
        for name, value in result.decisions.items()
    ]
    rows += [{**vars(limit), "kind": "limit"} for limit in result.limits]
    rows += [{"name": name, "kind": "disturbance", "price": x} for name, x in result.disturbance_prices.items()]
    rows = [{"binding": False, **row, "unit": unit_of(result.units, row["name"])} for row in rows]
    return pd.DataFrame(rows, columns=_OF_A_RESULT).astype({"price": float}).set_index("name")


def _of_designs(results: list[Result], index: Any) -> Any:
    """A decision that has the name of one of the first columns gets the prefix `decision`."""
    columns = {
        "status": [str(result.status) for result in results],
        "verified": [result.verified for result in results],
        "cost": [result.cost for result in results],
        "simulations": [result.simulations for result in results],
        "seconds": [result.seconds for result in results],
    }
    decisions = {
        f"decision {name}" if name in columns else name: [result.decisions.get(name) for result in results]
        for name in decision_names(results)
    }
    return pd.DataFrame(columns | decisions, index=index)
