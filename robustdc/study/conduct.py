"""What every kind of study sets up at its start, and turns into a result at its end."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from threadpoolctl import threadpool_limits

from robustdc._values import whole
from robustdc.envelopes.archive import Archive
from robustdc.model.problem import Problem
from robustdc.study.bench import Bench
from robustdc.study.checkpoint import Checkpoint
from robustdc.study.findings import findings
from robustdc.study.fresh_draws import verify_on_draws
from robustdc.study.methods import Method, choose
from robustdc.study.parallel import Pool
from robustdc.study.result import Iteration, Result, Status
from robustdc.study.scenarios import Scenario
from robustdc.study.targets import Ranges
from robustdc.study.verification import Verification, verify_design


class Study:
    """What the studies share: the clock, the compiled problem, the notes, and one thread for linear algebra."""

    def __init__(self, problem: Problem, method: str | Method | None, seed: int, pool: Pool | None = None) -> None:
        self._began, self.seed = time.perf_counter(), whole(seed, "seed", least=0)
        self.bench = Bench(problem, pool)
        self._named = method is not None
        self.method, notes = choose("auto" if method is None else method, problem)
        self.notes = [*(notes if self._named else []), *problem._notes, *filter(None, [self.bench.loop.note])]

    def __enter__(self) -> Study:
        self._limits = threadpool_limits(1)  # the matrices are small, and threads would change the rounding
        return self

    def __exit__(self, *_: object) -> None:
        self._limits.restore_original_limits()
        self.bench.pool.close()
        if self.bench.checkpoint:
            self.bench.checkpoint.save()

    def resume(
        self, path: str | os.PathLike[str], options: Mapping[str, Any], progress: Callable[[Iteration], None] | None
    ) -> Callable[[Iteration], None]:
        """Open a checkpoint, and return `progress` extended to note each design in it."""
        method = {"method": self.method.name, "settings": self.method._settings(), "seed": self.seed}
        journal = Checkpoint(path, {**self.bench.fingerprint, **method, **options})
        if journal.start and "discrete decisions" not in options:
            self.bench = Bench(journal.restarted(self.bench.problem), self.bench.pool)
            self.notes.append("The checkpoint is from another version, so the search began at its latest design.")
        self.bench.checkpoint = journal

        def noting(step: Iteration) -> None:
            journal.decisions = step.decisions
            if progress:
                progress(step)

        return noting

    def bench_for(self, problem: Problem) -> Bench:
        """Compile another combination of the discrete decisions, on the same workers and checkpoint."""
        bench = Bench(problem, self.bench.pool)
        bench.checkpoint = self.bench.checkpoint
        if bench.checkpoint:
            bench.fingerprint["choices"] = repr(problem.choices)
        return bench

    def decisions(self, at: Mapping[str, Any] | Result | None) -> dict[str, float]:
        problem = self.bench.problem
        decisions = problem._design(at.decisions if isinstance(at, Result) else at)
        for name, item in problem.decisions.items():
            if not item.low <= decisions[name] <= item.high:
                self.notes.append(
                    f"{name} = {decisions[name]:g} lies outside its range, {item.low:g} to {item.high:g}."
                )
        return decisions

    def verification(
        self, decisions: Mapping[str, float], first: Iterable[Scenario], known: Mapping[Scenario, Archive]
    ) -> Verification:
        """Verify a design in the way that the problem's disturbances call for, whatever the method."""
        with self.bench.afresh():
            if self.bench.problem._kind == "random":
                return verify_on_draws(self.bench, decisions, self.seed)
            return verify_design(self.bench, decisions, first, self.seed, known)

    def result(
        self,
        status: Status,
        decisions: Mapping[str, float],
        predicted: Mapping[Scenario, Ranges],
        verification: Verification | None,
        **more: Any,
    ) -> Result:
        fields = findings(self.bench, decisions, predicted, verification)
        self.notes += [*(verification.notes if verification else []), *self.bench.pool.notes]
        if self.bench.checkpoint and self.bench.checkpoint.reused:
            self.notes.append(f"{self.bench.checkpoint.reused} finished jobs were taken from the checkpoint.")
        for breakdown in [item for item in verification.breakdowns if not item.conclusive][:1] if verification else ():
            self.notes.append(f"The verification could not be completed: {breakdown.message}")
        return Result(
            self.bench.problem.name,
            self.method.name if self._named else "verify",
            status,
            **fields,
            **more,
            notes=self.notes,
            settings=self.method._settings() if self._named else {},
            simulations=self.bench.loop.simulations,
            seconds=time.perf_counter() - self._began,
            seed=self.seed,
        )
