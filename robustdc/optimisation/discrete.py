"""Discrete decisions under any method: each combination is a problem of its own, whose other decisions are searched."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from robustdc.errors import InputError, OperatingError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.methods import Method, Sequential
from robustdc.methods.base import Simulating, plan
from robustdc.model.choices import Integer
from robustdc.model.problem import Problem, allows, design_of, discrete_decisions, structure_of, with_discrete
from robustdc.model.structure import Kind
from robustdc.optimisation.optimiser import Optimiser
from robustdc.optimisation.progress import Progress
from robustdc.optimisation.steady_state import steady_optimum
from robustdc.optimisation.subproblem import BackOff, Solution, Subproblem
from robustdc.results import Iteration
from robustdc.solvers.discrete import FAILED, Cell, Exploration, Lattice, Rank, explore

_LISTED = 4


class Combinations(Lattice):
    """Solves each combination by one method, without verification.

    `compile_for` compiles a problem, and is told whether that is only solved at rest.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        seed: int,
        compile_for: Callable[[Problem, bool], CompiledProblem],
        progress: Progress,
        steady: bool = False,
        nominal: bool = False,
    ) -> None:
        self._problem, self._method, self._seed = problem, method, seed
        self._compile_for, self._progress = compile_for, progress
        # The sequential baseline sizes the plant at steady state, and so makes its discrete choices there too.
        self.steady, self._nominal = (
            steady or isinstance(method, Sequential),
            nominal or structure_of(problem).kind is Kind.RANDOM,
        )
        self._axes = discrete_decisions(problem)
        self.sizes = [len(item.options) for item in self._axes.values()]
        self.ordered = [isinstance(item, Integer) for item in self._axes.values()]
        self._designs: dict[Cell, dict[str, float]] = {}
        self._failure = ""
        self._exploration = Exploration({}, 0, False, False)
        #: Of each combination that has been solved.
        self.ranks: dict[Cell, Rank] = {}
        self.simulations = 0

    def search(self, starts: int) -> list[Cell]:
        """Return the combinations in which the loop works, best first."""
        start = tuple(item.options.index(item.start) for item in self._axes.values())
        budgets = {"enumerate_up_to": self._method.enumerate_up_to, "budget": self._method.combinations}
        self._exploration = explore(self, start, starts=starts, seed=self._seed, **budgets)
        if not (cells := self.ranked()):
            raise InputError(f"The loop works in none of the {len(self.ranks)} combinations tried. {self._failure}")
        return cells

    def ranked(self) -> list[Cell]:
        """Return the combinations solved so far in which the loop works, best first."""
        return sorted((cell for cell, rank in self.ranks.items() if rank < FAILED), key=self.ranks.__getitem__)

    def choices(self, cell: Cell) -> dict[str, Any]:
        """Return the discrete decisions by name."""
        return {name: item.options[index] for (name, item), index in zip(self._axes.items(), cell, strict=True)}

    def prepared(self, cell: Cell, near: Cell | None) -> tuple[Problem, Method]:
        """Return a combination's problem and the method, set to start from the decisions found for `near`."""
        known = {} if self.steady or near is None else self._designs.get(near, {})
        warm = bool(known) and isinstance(self._method, Simulating)
        changes: dict[str, Any] = {"start": "given"} if warm else {}
        return with_discrete(self._problem, self.choices(cell), known), dataclasses.replace(self._method, **changes)

    def allowed(self, cell: Cell) -> bool:
        return allows(self._problem, self.choices(cell))

    def solve(self, cell: Cell, near: Cell | None) -> Rank:
        solution = self._attempt(cell, near, partial(self._solved, warm=near in self._designs))
        self.ranks[cell] = _rank(solution)
        if solution:
            self._designs[cell] = solution.design
        return self.ranks[cell]

    def evaluate_once(self, cell: Cell, near: Cell) -> Rank:
        def once(compiled: CompiledProblem, method: Method) -> Solution:
            scenarios = dict.fromkeys(compiled.uncertainty.initial(), BackOff())
            program = Subproblem(compiled, plan(method, compiled.problem, self._seed).envelope, scenarios)
            return program.started([compiled.position_of(design_of(compiled.problem))])

        if self.steady or near not in self._designs:
            return self.solve(cell, near)
        return _rank(self._attempt(cell, near, once))

    def notes(self) -> list[str]:
        """Return what the reader must know about the search."""
        found, where = self._exploration, " at steady state" * self.steady
        if found.exhaustive:
            how = f"Every combination of the discrete decisions was solved{where}: {len(self.ranks)} in all."
        else:
            how = (
                f"A neighbourhood search solved {len(self.ranks)} of {math.prod(self.sizes):.6g} combinations of the "
                f"discrete decisions{where} and evaluated {found.evaluated} once, so its optimum is local."
            ) + " It stopped at its budget." * found.out_of_budget
        cells = self.ranked()
        rows = [f"{self.describe(cell, cells[0])}: {self._outcome(cell)}" for cell in cells[1:_LISTED]]
        notes = [how + (f" Best before verification: {self._outcome(cells[0])}; {'; '.join(rows)}." if rows else "")]
        if failed := len(self.ranks) - len(cells):
            notes.append(f"The loop did not work in {failed} of them. {self._failure}")
        return notes

    def describe(self, cell: Cell, unlike: Cell | None = None) -> str:
        """Return the choices in words; only those that differ from `unlike`, if given."""
        others: Mapping[str, Any] = {} if unlike is None else self.choices(unlike)
        return ", ".join(f"{name} = {x}" for name, x in self.choices(cell).items() if others.get(name) != x)

    def _outcome(self, cell: Cell) -> str:
        infeasible, value = self.ranks[cell]
        return "infeasible" if infeasible else f"{value:.6g}"

    def _solved(self, compiled: CompiledProblem, method: Method, warm: bool) -> Solution:
        if self.steady:
            return steady_optimum(compiled, nominal=self._nominal, seed=self._seed)
        optimiser = Optimiser.of(compiled, method, self._seed, Progress())
        if warm:  # it starts in the valley that a neighbour has found, and is searched in full if it wins
            beginning = dataclasses.replace(optimiser.beginning, solver=optimiser.beginning.solver.local())
            optimiser = dataclasses.replace(optimiser, beginning=beginning)
        return optimiser.solve(optimiser.beginning.x)

    def _attempt(
        self, cell: Cell, near: Cell | None, work: Callable[[CompiledProblem, Method], Solution]
    ) -> Solution | None:
        compiled = None
        try:
            problem, method = self.prepared(cell, near)
            solution = work(compiled := self._compile_for(problem, self.steady), method)
        except OperatingError as error:
            self._failure = self._failure or f"With {self.describe(cell)}: {error}"
            return None
        finally:
            self.simulations += compiled.loop.simulations if compiled else 0
        point = solution.point
        decisions, violation = {**problem.choices, **solution.design}, float(np.max(point.excess, initial=0.0))
        self._progress.add(Iteration("discrete choices", decisions, point.cost, violation, self.simulations))
        return solution


def _rank(solution: Solution | None) -> Rank:
    return FAILED if solution is None else (int(not solution.point.feasible), solution.point.rank[1])
