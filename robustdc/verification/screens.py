"""Dense, cheap screens over the uncertain parameters. Each returns the scenarios that deserve a search."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from robustdc._values import Array
from robustdc.errors import OperatingError
from robustdc.evaluation.scenarios import Scenario
from robustdc.evaluation.specification import Ranges
from robustdc.model.disturbances import Bounded
from robustdc.model.structure import Kind
from robustdc.simulation.waveform import Waveform
from robustdc.verification.coincidences import meetings, resonances, sampling_edges
from robustdc.verification.dead_time import approximated_well, exact_score
from robustdc.verification.finite_runs import constant_ranges
from robustdc.verification.given_profiles import profile_ranges
from robustdc.verification.records import Records
from robustdc.verification.scenario_search import (
    Work,
    echoes_ring,
    least_stable,
    linear_ranges,
    resonant_ranges,
    steady_progress,
    threshold_excess,
)
from robustdc.worst_case.bands import parameter_bands
from robustdc.worst_case.parameters import Screen, compass_search
from robustdc.worst_case.steady_peaks import steady_peaks

_MISJUDGED = 0.01  # of a limit's scale
_FAR_INSIDE = 0.05  # of its margin: a limit that uses less is not worth a screen by exact runs
_STRIPES = 3  # how much denser a screen is where echoes ring


def suspects(records: Records) -> list[Scenario]:
    """Return where an estimate finds each score worst, or a failure."""
    compiled, settings, structure = records.compiled, records.settings, records.compiled.structure
    if not compiled.uncertainty.dimension:
        return []
    if structure.finite_horizon:
        screen, worst = _screen(records, constant_ranges, "under constant disturbances", settings.screened_by_runs)
        # Constants excite no resonance. The linearisation does, where it has a stable steady state to rest on.
        linear, more = _screen(records, linear_ranges, "on the linearisation", settings.screened)
        worst += [scenario for scenario in more if scenario not in linear.failed]
        worst += resonant(records, worst)
    elif structure.duration:
        screen, worst = _screen(records, profile_ranges, "under the given profiles", settings.screened_by_runs)
        worst += resonant(records, worst) + (_beside(records, meetings, worst) if compiled.loop.delayed else [])
    else:
        screen, worst = _screen(records, linear_ranges, "on the linearisation", settings.screened)
        worst += resonant(records, worst) if compiled.loop.linear else []  # any other loop searches those in full
    if compiled.loop.delayed:  # the approximation may have ranked the corners wrongly
        worst += compiled.uncertainty.initial()
    return list(screen.failed)[:1] or worst


def resonant(records: Records, worst: list[Scenario]) -> list[Scenario]:
    """Return the resonances with what repeats beside these scenarios. A screen can step over a sharp one."""
    items = records.compiled.problem.disturbances.values()
    if all(isinstance(x, Bounded) and not x.hold for x in items) and not records.compiled.loop.periods:
        return []
    return _beside(records, resonances, worst)


def _beside(records: Records, task: Callable[..., list[Scenario]], scenarios: list[Scenario]) -> list[Scenario]:
    found = records.compiled.map(task, [(records.design, scenario) for scenario in dict.fromkeys(scenarios)])
    return [scenario for some in found if isinstance(some, list) for scenario in some]


def _screen(records: Records, task: Callable[..., Ranges], how: str, density: int) -> tuple[Screen, list[Scenario]]:
    compiled = records.compiled

    def estimate(scenarios: list[Scenario]) -> list[Ranges | OperatingError]:
        return compiled.map(task, [(records.design, scenario) for scenario in scenarios])

    realisations, position = range(len(compiled.uncertainty.weights)), compiled.uncertainty.nominal().position
    boxes = parameter_bands(compiled, records.design, compiled.uncertainty.nominal(), density * len(position))
    more = [Scenario(index, box.position) for index in realisations for box in boxes]
    screen = Screen(compiled, estimate, density, records.seed, more)
    worst = []
    for index in realisations:
        worst += [screen.least_stable(index), *(screen.worst(target, index) for target in range(len(records.reads)))]
    records.tried[f"parameter values screened {how}"] = len(screen.seen) + len(screen.failed)
    return screen, worst


def steady_state_peaks(records: Records) -> list[Scenario]:
    """Screen the steady states in each realisation. Keep the peaks' levels; return their scenarios."""
    compiled, settings, position = records.compiled, records.settings, records.compiled.uncertainty.nominal().position
    likeliest = [Scenario(index, position) for index in np.argsort(-compiled.uncertainty.weights).tolist()]
    jobs = [
        (records.design, scenario, records.seed)
        for scenario in likeliest[: None if settings.rare_kinds else settings.contenders]
    ]
    results = compiled.map(steady_peaks, jobs)
    records.peaks, peaks = {}, [peak for found in results if isinstance(found, list) for peak in found]
    ranges = [(x.low, x.high) for x in compiled.problem.disturbances.values()]
    for peak in peaks:
        if any(low < level < high for level, (low, high) in zip(peak.level, ranges, strict=True)):
            records.peaks.setdefault(peak.scenario.realisation, []).append(peak.level)
    records.tried["screen of the steady states"] = len(jobs)
    failed = [
        scenario for scenario, found in zip(likeliest, results, strict=False) if isinstance(found, OperatingError)
    ]
    return [*failed, *(peak.scenario for peak in peaks)]


def nearest_to_thresholds(records: Records) -> list[Scenario]:
    """Return the scenario in which a threshold is passed furthest, for those that the parameters move most."""
    compiled, settings, uncertainty = records.compiled, records.settings, records.compiled.uncertainty
    varies = uncertainty.dimension or len(uncertainty.weights) > 1
    if not (varies and settings.thresholds and compiled.loop.kinks.arguments):
        return []
    excesses: dict[Scenario, Array] = {}
    task = threshold_excess if compiled.structure.moves else steady_progress

    def add(scenarios: list[Scenario]) -> None:
        results = compiled.map(task, [(records.design, s) for s in scenarios if s not in excesses])
        pairs = zip([s for s in scenarios if s not in excesses], results, strict=True)
        excesses.update({s: x for s, x in pairs if not isinstance(x, OperatingError)})

    def excess(index: int, scenario: Scenario) -> float:
        add([scenario])
        return float(excesses[scenario][index]) if scenario in excesses else np.inf

    add(uncertainty.sample(settings.screened, records.seed))
    if not excesses:
        return []
    sample, table = list(excesses), np.nan_to_num(list(excesses.values()), posinf=0, neginf=0)
    moved = np.ptp(table, axis=0) / (np.abs(table).max(axis=0) + 1e-300)
    best = {sample[table[:, i].argmax()]: i for i in np.argsort(moved).tolist() if moved[i] > settings.prominence}
    chosen = sorted(best.items(), key=lambda pair: -moved[pair[1]])[: settings.peaks]
    # Among many parameters the sample holds few of the corners.
    tries = 4 * (uncertainty.dimension > 2) if compiled.structure.moves else 30
    return [compass_search(partial(excess, index), start, settings.screened, tries=tries) for start, index in chosen]


def closest_to_instability(records: Records) -> list[Scenario]:
    """Search parameters and held levels together for instability, and return where the loop comes closest to it."""
    known = {s: x.least_stable for s, x in records.items() if x.least_stable and not records.failures}
    jobs = []
    for kind in (0, 1) if known and records.settings.rare_kinds else ():
        scenario = min(known, key=lambda s: known[s][0][kind])
        if 0 < known[scenario][0][kind] < (1.0, np.inf)[kind]:
            jobs.append((records.design, scenario, known[scenario][1][kind], kind))
    found = [x for some in records.compiled.map(least_stable, jobs) if isinstance(some, list) for x in some]
    for scenario, level in found:
        records.search(
            {scenario: dataclasses.replace(Work() if scenario in records else records.first_look, level=level)}
        )
    return [scenario for scenario, _ in found]


def add_edges(records: Records) -> None:
    """Look at the parameter values at which a true dead time does what its approximation cannot show.

    A sampled loop's response jumps where the dead time passes a whole number of samples. A continuous one's peaks
    wherever an echo returns in step with a mode or a hold.
    """
    compiled, loop, limits = records.compiled, records.compiled.loop, range(1, 1 + len(records.compiled.spec.limits))
    if not (loop.delayed and compiled.structure.kind is Kind.BOUNDED and compiled.structure.moves) or records.failures:
        return
    leaders = list(dict.fromkeys(records.leader(target, None) for target in limits))
    others = [records.leader(*pair) for pair in records.targets() if pair[0]]
    edges = _beside(records, sampling_edges, [*leaders, *others])
    if not loop.cycle and compiled.uncertainty.dimension:
        edges = [*_ringing_echoes(records, leaders), *edges]
    close = len(records) < 2 or approximated_well(compiled, records.design, records)
    worst = [pair for target in limits for pair in _worst_on_the_true_loop(records, target, close=close)]
    records.edges = [*(s for s, _ in worst), *list(dict.fromkeys(edges))[: 2 * records.settings.peaks]]
    records.search({s: records.first_look for s in records.edges if s not in records})
    for scenario, histories in (pair for pair in worst if pair[0] in records):
        records.search({scenario: Work(maximise=frozenset().union(*records.reads) - records[scenario].maximised)})
        record = records[scenario]
        records[scenario] = dataclasses.replace(record, exact_leads=(*record.exact_leads, *histories))


def _worst_on_the_true_loop(records: Records, target: int, *, close: bool) -> list[tuple[Scenario, list[Waveform]]]:
    """Screen the parameters by exact runs, if the approximation misjudges the scenario that it finds worst for a limit.

    Its ripple may be all that makes that one the worst. Unless it is `close`, it may hide a peak anywhere, so all but
    the furthest limits are screened. Returns the true worst, if it was sought, with its histories.
    """
    compiled, settings, leader = records.compiled, records.settings, records.leader(target, None)
    size, promised = compiled.spec.scales(records[leader].ranges)[target - 1], records.score(leader, target)
    sample = compiled.uncertainty.sample(settings.simulated, records.seed)
    if len(sample) < 2 or promised < ((settings.followed if close else _FAR_INSIDE) - 1) * size:
        return []
    known, seen = records.histories(leader, records.reads[target]), dict[Scenario, tuple[float, list[Waveform]]]()

    def add(scenarios: list[Scenario]) -> None:
        new = [s for s in scenarios if s not in seen]
        results = compiled.map(exact_score, [(records.design, s, target, known) for s in new])
        seen.update(zip(new, ((np.inf, known) if isinstance(x, OperatingError) else x for x in results), strict=True))
        records.tried["parameter values screened with the true dead time"] += len(new)

    def score(scenario: Scenario) -> float:
        add([scenario])
        return seen[scenario][0]

    if score(leader) <= 0:
        if close and abs(score(leader) - promised) < _MISJUDGED * size:
            return []
        add(sample)
        leader = compass_search(score, max(seen, key=score), settings.simulated, finest=0.02, tries=8)
    return [(leader, seen[leader][1])]


def _ringing_echoes(records: Records, leaders: list[Scenario]) -> list[Scenario]:
    """Return where the true frequency response is worst for each limit, if the approximation is far off at a mode."""
    compiled, limits = records.compiled, range(1, 1 + len(records.compiled.spec.limits))
    if True not in compiled.map(echoes_ring, [(records.design, leader) for leader in leaders]):
        return []
    screen, _ = _screen(
        records, resonant_ranges, "on the true frequency response", _STRIPES * records.settings.screened
    )
    worst = (screen.worst(target, records.leader(target, None).realisation) for target in limits)
    return [scenario for scenario in worst if scenario in screen.seen]
