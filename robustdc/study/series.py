"""What `compare` and `sweep` share: several designs under the same options, of which any may fail."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

from robustdc._values import check_progress, whole
from robustdc.errors import RobustDCError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.methods import Method
from robustdc.model.problem import Problem, chosen
from robustdc.parallel.pool import Pool
from robustdc.results import Iteration, Result, Status
from robustdc.study.design import INTERRUPTED, design


class Series:
    """The options are those of `design`. They are checked at once, since a fault in them is no design's failure."""

    def __init__(
        self,
        problem: Problem,
        repair: bool,
        starts: int,
        seed: int,
        progress: Callable[[Iteration], None] | None,
        workers: int,
        executor: Any,
    ) -> None:
        whole(starts, "starts", most=1000)
        check_progress(progress)
        self._seed, self._progress = whole(seed, "seed", least=0), progress
        CompiledProblem(chosen(problem), Pool(workers, executor))
        self._options: dict[str, Any] = {"repair": repair, "starts": starts, "workers": workers, "executor": executor}

    def design(self, label: str, problem: Problem, method: Method) -> Result:
        """Return a design, or a result that says why there is none. `label` leads the stage of each of its steps."""

        def relay(step: Iteration) -> None:
            if self._progress:
                self._progress(dataclasses.replace(step, stage=f"{label}, {step.stage}"))

        began = time.perf_counter()
        failed = Result(problem.name, method.name, Status.STOPPED, {}, math.inf, {}, {}, units=dict(problem.units))
        try:
            return design(problem, method, seed=self._seed, progress=relay, **self._options)
        except KeyboardInterrupt:
            failed = dataclasses.replace(failed, error="interrupted", notes=[INTERRUPTED])
        except Exception as error:  # even a fault in one design must not lose the others' work
            reason = str(error) if isinstance(error, RobustDCError) else f"{type(error).__name__}: {error}"
            failed = dataclasses.replace(failed, error=reason)
        seconds = time.perf_counter() - began
        return dataclasses.replace(failed, settings=dataclasses.asdict(method), seconds=seconds, seed=self._seed)
