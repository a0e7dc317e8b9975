"""Dense, cheap screens over the uncertain parameters. Each returns the scenarios that deserve a search."""

from __future__ import annotations

import dataclasses

import numpy as np

from robustdc.errors import OperatingError
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.verification.finite_runs import constant_ranges
from robustdc.verification.given_profiles import profile_ranges
from robustdc.verification.records import Records
from robustdc.verification.scenario_search import Work, least_stable, linear_ranges, threshold_excess
from robustdc.worst_case.parameters import Screen
from robustdc.worst_case.steady_peaks import steady_peaks


def suspects(records: Records) -> list[Scenario]:
    """Return where an estimate finds each score worst, or a failure."""
    compiled, settings, structure = records.compiled, records.settings, records.compiled.structure
    if not compiled.uncertainty.dimension:
        return []
    task, how, density = linear_ranges, "on the linearisation", settings.screened
    if structure.finite_horizon:
        task, how, density = constant_ranges, "under constant disturbances", settings.screened_by_runs
    elif structure.duration:
        task, how, density = profile_ranges, "under the given profiles", settings.screened_by_runs

    def estimate(scenarios: list[Scenario]) -> list[Ranges | OperatingError]:
        return compiled.map(task, [(records.design, scenario) for scenario in scenarios])

    screen, realisations = Screen(compiled, estimate, density, records.seed), range(len(compiled.uncertainty.weights))
    worst = [screen.worst(target, index) for index in realisations for target in range(-1, len(records.reads))]
    records.tried[f"parameter values screened {how}"] = len(screen.seen) + len(screen.failed)
    if compiled.loop.delayed:  # the approximation may have ranked the corners wrongly
        worst += compiled.uncertainty.initial()
    return list(screen.failed)[:1] or worst


def steady_state_peaks(records: Records) -> list[Scenario]:
    """Screen the steady states in the likeliest realisations. Keep the peaks' levels; return their scenarios."""
    compiled, settings, position = records.compiled, records.settings, records.compiled.uncertainty.nominal().position
    likeliest = [Scenario(index, position) for index in np.argsort(-compiled.uncertainty.weights).tolist()]
    jobs = [(records.design, scenario, records.seed) for scenario in likeliest[: settings.contenders]]
    results = compiled.map(steady_peaks, jobs)
    peaks = [peak for found in results if isinstance(found, list) for peak in found]
    levels = {tuple(peak.level.tolist()): peak.level for peak in peaks}
    ranges = [(x.low, x.high) for x in compiled.problem.disturbances.values()]
    inside = [x for key, x in levels.items() if any(a < v < b for v, (a, b) in zip(key, ranges, strict=True))]
    records.peaks = inside[: 2 * settings.peaks]
    records.tried["screen of the steady states"] = len(jobs)
    failed = [
        scenario for scenario, found in zip(likeliest, results, strict=False) if isinstance(found, OperatingError)
    ]
    return [*failed, *(peak.scenario for peak in peaks)]


def nearest_to_thresholds(records: Records) -> list[Scenario]:
    """Return the scenarios inside the intervals in which a threshold is passed further than at every corner."""
    compiled, settings = records.compiled, records.settings
    if not (compiled.uncertainty.dimension and settings.thresholds and compiled.loop.kinks.arguments):
        return []
    sample = compiled.uncertainty.sample(settings.screened, records.seed)
    results = compiled.map(threshold_excess, [(records.design, scenario) for scenario in sample])
    excesses = {s: x for s, x in zip(sample, results, strict=True) if not isinstance(x, OperatingError)}
    if not (corners := [x for s, x in excesses.items() if set(s.position) <= {0.0, 1.0}]):
        return []
    table, at_corners = np.array(list(excesses.values())), np.max(corners, axis=0)
    inside = table.max(axis=0) > np.maximum(
        at_corners * (1 + settings.prominence), at_corners * (1 - settings.prominence)
    )
    return list(dict.fromkeys(list(excesses)[index] for index in table.argmax(axis=0)[inside]))[: settings.peaks]


def closest_to_instability(records: Records) -> list[Scenario]:
    """Search parameters and held levels together for instability, and return where the loop comes closest to it."""
    known = {s: x.least_stable for s, x in records.items() if x.least_stable and not records.failures}
    jobs = []
    for kind in (0, 1) if known and not records.settings.economises else ():
        scenario = min(known, key=lambda s: known[s][0][kind])
        if 0 < known[scenario][0][kind] < (1.0, np.inf)[kind]:
            jobs.append((records.design, scenario, known[scenario][1][kind], kind))
    found = [x for some in records.compiled.map(least_stable, jobs) if isinstance(some, list) for x in some]
    for scenario, level in found:
        records.search(
            {scenario: dataclasses.replace(Work() if scenario in records else records.first_look, level=level)}
        )
    return [scenario for scenario, _ in found]
