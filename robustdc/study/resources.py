"""What every study sets up at its start, and releases at its end."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Mapping
from typing import Any

from robustdc._display import showing
from robustdc._values import whole
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.model.problem import Problem
from robustdc.parallel.checkpoint import Checkpoint
from robustdc.parallel.pool import Pool
from robustdc.parallel.threads import one_thread


class Study:
    """The clock, the seed, the workers, the checkpoint, the display, and one thread for linear algebra.

    Unless it is `live`, the caller shows the progress.
    """

    def __init__(self, seed: int, workers: int = 1, executor: Any = None, *, live: bool = True) -> None:
        self._began, self.seed = time.perf_counter(), whole(seed, "seed", least=0)
        self._pool = Pool(workers, executor)
        self._checkpoint: Checkpoint | None = None
        self._showing = showing(live)

    def __enter__(self) -> Study:
        self._limits = contextlib.ExitStack()
        self._limits.enter_context(one_thread())
        self.display = self._showing.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._showing.__exit__(None, None, None)
        self._limits.close()
        self._pool.close()
        if self._checkpoint:
            self._checkpoint.save()

    @property
    def seconds(self) -> float:
        """The time since the start."""
        return time.perf_counter() - self._began

    @property
    def notes(self) -> list[str]:
        """What happened to the workers, and what the checkpoint saved."""
        reused = self._checkpoint.reused if self._checkpoint else 0
        return [*self._pool.notes, *[f"{reused} finished jobs were taken from the checkpoint."] * bool(reused)]

    def compile(self, problem: Problem, at_rest: bool = False) -> CompiledProblem:
        """Return a problem without discrete decisions, compiled for these workers and this checkpoint.

        One that is only solved `at_rest` needs no machine code. Any other gets it here, so that a slow model is
        announced at the start, and the workers find it in the cache.
        """
        compiled = CompiledProblem(problem, self._pool, self._checkpoint)
        if not at_rest:
            compiled.loop.integrator  # noqa: B018 - built at its first use
        if compiled.loop.note:
            self.display.announce(compiled.loop.note)
        self.display.count(lambda: compiled.loop.simulations)
        return compiled

    def open_checkpoint(self, path: str | os.PathLike[str], problem: Problem, options: Mapping[str, Any]) -> Checkpoint:
        """Keep the work on problems compiled from now on in a file, and take from it what is there already."""
        identity = {**CompiledProblem(problem).fingerprint, **options, "seed": self.seed}
        self._checkpoint = Checkpoint(path, identity)
        return self._checkpoint
