"""Turn the search for a proof into a `Proof`, or add it to a result."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from robustdc.enclosure import QUICK, THOROUGH, Outcome, Settings
from robustdc.enclosure.claims import Judgement, judge
from robustdc.enclosure.proving import bisect
from robustdc.errors import SolverError
from robustdc.evaluation.compiled import CompiledProblem
from robustdc.evaluation.margins import NUMERICAL
from robustdc.methods import Enclosure, Method
from robustdc.results import Proof, Result, Status
from robustdc.simulation.steady import typical_sizes
from robustdc.study.resources import Study

#: What a run may be off by in a signal that hardly moves: shares of its value, and of the loop's largest variable.
_OF_VALUE, _OF_LARGEST = 1e-8, 1e-12


def proof_of(study: Study, compiled: CompiledProblem, design: Mapping[str, float], notes: Sequence[str]) -> Proof:
    """Return the thorough proof, or else why there is none and the largest share that has one."""
    thorough = _for_each(compiled, THOROUGH)
    whole = part = judge(compiled, design, thorough)
    if not whole.holds and whole.outcome is not Outcome.NOT_COVERED:

        def attempt(share: float, settings: Settings) -> Judgement:
            if share == 1:
                return dataclasses.replace(whole, work=0.0)
            return judge(compiled, design, settings, share=share, tighten=bool(compiled.problem.constraints))

        part, _ = bisect(attempt, thorough)
    limits = [[float(x) if np.isfinite(x) else None for x in pair] for pair in compiled.spec.bounds.T]
    return Proof(
        compiled.problem.name,
        compiled.all_decisions(design),
        whole.holds,
        part.share if part.holds else 0.0,
        whole.reason,
        _by_name(compiled, whole),
        _by_name(compiled, part) if part.holds else dict.fromkeys(compiled.spec.names),
        {name: (low, high) for name, (low, high) in zip(compiled.spec.names, limits, strict=True)},
        list(notes),
        study.seconds,
        units=dict(compiled.problem.units),
    )


def with_proof(study: Study, compiled: CompiledProblem, result: Result, method: Method | None = None) -> Result:
    """Return the result with what can be proved of it: thoroughly after `Enclosure`, and otherwise on a small budget.

    Raises `SolverError` if the verification has passed a proved bound.
    """
    if not result.signals or (result.status is Status.INFEASIBLE and not isinstance(method, Enclosure)):
        return result
    design, notes = {name: result.decisions[name] for name in compiled.problem.decisions}, result.notes
    places = [witness.parameters for signal in result.signals.values() for witness in signal.witnesses if witness]
    if isinstance(method, Enclosure):
        # The cells on which the design was found prove it, and cells that are made anew might not.
        own = _for_each(compiled, Settings(looseness=method.looseness))
        found = judge(compiled, design, own, places=places, to_limits=False)
        if not found.holds:
            found = judge(compiled, design, _for_each(compiled, THOROUGH), places=places)
        if found.ranges is None:
            notes = [*notes, f"No proof: {found.reason}. The envelope shown is an estimate, and no bound."]
        elif result.verified and not found.holds:
            notes = [*notes, f"No proof: {found.reason}."]
    else:
        found = judge(compiled, design, QUICK, places=places)
    ranges = _by_name(compiled, found)
    signals = {name: dataclasses.replace(signal, proved=ranges[name]) for name, signal in result.signals.items()}
    proved = result.verified and found.holds
    result = dataclasses.replace(result, signals=signals, proved=proved, notes=notes, seconds=study.seconds)
    _check_bracket(compiled, result)
    return result


def _for_each(compiled: CompiledProblem, settings: Settings) -> Settings:
    """Return the settings with their whole budget for each realisation."""
    return dataclasses.replace(settings, budget=settings.budget * len(compiled.uncertainty.realisations))


def _by_name(compiled: CompiledProblem, found: Judgement) -> dict[str, tuple[float, float] | None]:
    if found.ranges is None:
        return dict.fromkeys(compiled.spec.names)
    return {name: (low, high) for name, (low, high) in zip(compiled.spec.names, found.ranges.T.tolist(), strict=True)}


def _check_bracket(compiled: CompiledProblem, result: Result) -> None:
    """Raise if a run has left a proved range by more than integration error, since one of the two is then wrong."""
    largest = typical_sizes(compiled.loop, compiled.loop.equations.guess).max()
    for name, signal in result.signals.items():
        if signal.proved and signal.worst_found:
            (low, high), (least, most) = signal.proved, signal.worst_found
            error = NUMERICAL * (high - low) + _OF_VALUE * max(-low, high) + _OF_LARGEST * largest
            if least < low - error or most > high + error:
                raise SolverError(
                    f'The search took "{name}" from {least:.7g} to {most:.7g}, beyond its proved range of {low:.7g} to '
                    f"{high:.7g}, at the design {result.decisions}. This is an error of robustdc, and not of the "
                    "problem: trust neither range, and please report it."
                )
