"""Add to a design's result what its limits and ranges cost, or how far they must be loosened."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from robustdc.errors import SolverError
from robustdc.evaluation.margins import RESOLUTION
from robustdc.model.choices import Integer
from robustdc.model.problem import Problem
from robustdc.optimisation.prices import Price, Prices, ends_reached, prices_at
from robustdc.optimisation.subproblem import Solution
from robustdc.results import LimitResult, Result, Status
from robustdc.results.wording import listed, quantity, unit_of
from robustdc.solvers.program import Solver
from robustdc.solvers.restarts import Staged

#: A saving is told if it is this share of the largest, and this share of the cost.
_OF_THE_LARGEST, _OF_THE_COST = 0.01, 1e-5
#: The reader is told if the cost that is reported differs by this share from the one that was minimised.
_ANOTHER_COST = 0.01


@dataclass(frozen=True)
class _Item:
    """Something with a price: its name in a sentence, its unit, and whether it is loosened by rising."""

    subject: str
    unit: str
    upwards: bool
    price: Price

    @property
    def step(self) -> float:
        """A round change, of 1 to 10 % of the size that matters."""
        return float(10 ** math.floor(math.log10(self.price.size / 10)))

    @property
    def saving(self) -> float:
        """What loosening it by a step saves."""
        return (-1 if self.upwards else 1) * self.step * self.price.loosening

    @property
    def expense(self) -> float:
        """What tightening it by a step costs."""
        return (-1 if self.upwards else 1) * self.step * self.price.tightening


def with_prices(result: Result, solution: Solution, solver: Solver | None = None, *, fitted: bool = False) -> Result:
    """Return the result of a search with its ranges' ends and its prices. A `fitted` envelope is identified."""
    result = dataclasses.replace(result, at_bounds=ends_reached(solution))
    if result.status is Status.INFEASIBLE:
        return _unpriced(_with_loosening(result, solution), solution, "no design meets the limits")
    if result.status in (Status.VIOLATED, Status.STOPPED):
        return _unpriced(result, solution, "the design is not verified")
    if isinstance(solver, Staged) and not solver.resize:
        return _unpriced(result, solution, "the sizes come from the given overdesign, and not from an optimum")
    tunings = solver.tunings if isinstance(solver, Staged) else False
    try:
        prices = prices_at(solution, [limit.binding for limit in result.limits], tunings)
    except SolverError as error:
        return _unpriced(result, solution, f"the optimum could not be linearised ({error})")
    if prices is None:
        if isinstance(solver, Staged):
            return _unpriced(result, solution, "sizing and tuning in turn did not end at an optimum")
        reason = "the search ended where a small move in the decisions still promises a lower cost"
        return _unpriced(result, solution, reason, slack_is_free=True)
    notes = [*result.notes, *_caveats(result, solution, fitted)]
    return _priced(dataclasses.replace(result, at_bounds=ends_reached(solution, prices), notes=notes), solution, prices)


def with_discrete_ends(result: Result, problem: Problem) -> Result:
    """Return the result with the integers that ended on their range. They have no slope, and so no price."""
    integers = {name: x for name, x in problem.decisions.items() if isinstance(x, Integer) and x.high > x.low}
    ends = {
        name: end
        for name, x in integers.items()
        for end in ("low", "high")
        if getattr(x, end) == result.decisions[name]
    }
    held = "A discrete decision has no price, and the other prices assume that none of them changes."
    return dataclasses.replace(
        result,
        at_bounds=ends | result.at_bounds,
        bound_prices=dict.fromkeys(ends) | result.bound_prices,
        unpriced=[*result.unpriced, *[held] * result.verified],
    )


def _unpriced(result: Result, solution: Solution, reason: str, *, slack_is_free: bool = False) -> Result:
    return dataclasses.replace(
        result,
        limits=[dataclasses.replace(x, price=0.0) if slack_is_free and not x.binding else x for x in result.limits],
        bound_prices=dict.fromkeys(result.at_bounds),
        disturbance_prices=dict.fromkeys(solution.program.compiled.problem.disturbances),
        unpriced=[f"There are no prices, because {reason}."],
    )


def _priced(result: Result, solution: Solution, prices: Prices) -> Result:
    problem, cost_unit = solution.program.compiled.problem, unit_of(result.units, "cost")
    items = _items(result, prices)
    least = max(_OF_THE_COST * abs(result.cost), _OF_THE_LARGEST * max((item.saving for item in items), default=0))
    savings = [
        f"{quantity(item.step, item.unit)} {'more' if item.upwards else 'less'} on {item.subject} saves "
        f"{quantity(item.saving, cost_unit, 3)}."
        for item in sorted(items, key=lambda item: -item.saving)
        if item.saving > least
    ]
    unpriced = [_two_sided(item, cost_unit) for item in items if item.price.value is None]
    if missing := [name for name in problem.disturbances if name not in prices.disturbances]:
        unpriced.append(f"There is no price for {listed(missing)}: only a range that is given by numbers has one.")
    limits = [
        dataclasses.replace(limit, binding=True, price=prices.limits[index].value)
        if index in prices.limits
        else dataclasses.replace(limit, price=0.0)
        for index, limit in enumerate(result.limits)
    ]
    return dataclasses.replace(
        result,
        limits=limits,
        bound_prices={name: _value(prices.ranges, name) for name in result.at_bounds},
        disturbance_prices={name: _value(prices.disturbances, name) for name in problem.disturbances},
        savings=savings,
        unpriced=unpriced,
    )


def _caveats(result: Result, solution: Solution, fitted: bool) -> list[str]:
    """Return why a new design may not move as the prices say."""
    caveats, own = [], solution.point.cost
    if abs(result.cost - own) > _ANOTHER_COST * abs(own):
        caveats.append(f"The prices are slopes of the cost by the method's envelope alone, which is {own:.6g}.")
    if fitted and not solution.program.compiled.loop.linear:
        caveats.append("The prices are rough, because the fitted model's error changes from one design to the next.")
    if result.repairs:
        caveats.append("The prices hold the margins of the repairs as they are, and a new design may need others.")
    return caveats


def _value(prices: Mapping[str, Price], name: str) -> float | None:
    return prices[name].value if name in prices else None


def _items(result: Result, prices: Prices) -> list[_Item]:
    units, items = result.units, []
    for index, price in prices.limits.items():
        limit = result.limits[index]
        items.append(_Item(str(limit), unit_of(units, limit.name), limit.side == "high", price))
    for name, price in prices.ranges.items():
        if end := result.at_bounds.get(name):
            items.append(_Item(f"the {end} end of the range of {name}", unit_of(units, name), end == "high", price))
    for name, price in prices.disturbances.items():
        items.append(_Item(f"the width of the range of {name}", unit_of(units, name), False, price))
    return items


def _two_sided(item: _Item, cost_unit: str) -> str:
    gain = quantity(item.saving, cost_unit, 3) if item.saving else "nothing"
    loss = "leaves no design nearby" if math.isinf(item.expense) else f"costs {quantity(item.expense, cost_unit, 3)}"
    return (
        f"There is no one price for {item.subject}, since something else binds with it: loosening it alone by "
        f"{quantity(item.step, item.unit)} saves {gain}, and tightening it {loss}."
    )


def _with_loosening(result: Result, solution: Solution) -> Result:
    """The search ends where the summed excess is least, so no limit can be loosened less unless another is more."""
    scales = np.fmax.reduce([solution.program.compiled.spec.scales(ranges) for ranges in solution.ranges.values()])
    limits = [
        dataclasses.replace(limit, loosened=_outside(limit, RESOLUTION * scale)) if limit.margin < 0 else limit
        for limit, scale in zip(result.limits, scales, strict=True)
    ]
    missed = [(limit, limit.loosened) for limit in limits if limit.loosened is not None]
    moved = [f"{dataclasses.replace(limit, bound=new)} in place of {limit.bound:.6g}" for limit, new in missed]
    advice = [f"The least loosening found, by this method's envelope: {listed(moved)}."] if moved else []
    return dataclasses.replace(result, limits=limits, savings=advice)


def _outside(limit: LimitResult, room: float) -> float:
    """Return a round bound that the limit's value keeps with a little room."""
    sign, room = 1 if limit.side == "high" else -1, max(room, -1e-3 * limit.margin)
    digits = -math.floor(math.log10(room))
    return sign * math.ceil((sign * limit.value + room) * 10.0**digits) / 10.0**digits
