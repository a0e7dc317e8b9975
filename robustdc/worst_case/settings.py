"""Every threshold of the worst-case search, with its reason. A share is of a side's deviation, unless it says not."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

from robustdc.simulation.integrators.compiled import CHEAP_STEP
from robustdc.simulation.loop import ClosedLoop
from robustdc.simulation.runs import ROUGH, WORKING

#: The work in one step of the integrator up to which the whole effort is affordable. At twice that, the least is left.
BUDGET = CHEAP_STEP
#: Beyond this work, that of some 170 states, a steady state alone is dear, and whole kinds of search are left out.
_VERY_DEAR = 2e6
#: About how many times as much a sample costs in Python as a segment does in a compiled run of a small model.
_IN_PYTHON = 12


@dataclass(frozen=True)
class RoundSize:
    """One round of the global search: beams, their depth, crossovers, and the runs for an old and for a new maximum."""

    beams: int
    depth: int
    crossovers: int
    old_runs: int
    new_runs: int
    #: Further beams, on any time scale and with levels inside the range.
    wide_beams: int = 0


@dataclass(frozen=True)
class SearchSettings:
    """The defaults are for a loop whose runs are cheap. `within_budget` lowers the effort where they are dear."""

    #: Whether the rarer kinds of worst case are sought too. A dear loop still gets them, with fewer runs for each.
    rare_kinds: bool = True

    # Local ascent (Frank and Wolfe 1956)
    #: The starts for each side: the linear critical profile, then the best test signals. With fewer than all three,
    #: the best histories of any origin serve. Nothing then shows a maximum to be the only one, so the search is global.
    starts: int = 3
    #: The most steps from one start. A smooth loop needs under ten.
    steps: int = 25
    #: Of its runs, as a share of each state's scale.
    ascent_tolerance: float = WORKING
    #: A step that promises less than this share is not worth a run.
    least_gain: float = 3e-5
    #: How often a step may be shortened, and after how many steps the full length is tried again.
    shortenings: int = 5
    full_step_every: int = 1
    #: The ascent is repeated from a refined peak while refining gains more than this share.
    refinement_gain: float = 1e-4

    # A horizon that grows
    #: It is doubled while its first fifth weighs more than this share, and while doubling gains as much.
    horizon_gain: float = 5e-4
    doublings: int = 10
    #: A history with more segments than this is only repeated and run, since its tape would not fit in memory.
    longest_ascent: int = 6000
    #: The segments of the longest history that is run at all. It falls with the work, to keep a run under a minute.
    longest_run: int = 200_000

    # Held levels
    #: The steady states on the way to each corner of the disturbances' box, and the most corners.
    levels_per_ray: int = 4
    corners: int = 16
    #: A level is a start if the linearisation there promises this factor more than has been found; the most for a side.
    level_promise: float = 1.02
    level_starts: int = 2
    #: The steady states that are screened over the levels and the parameters together, and the most peaks followed.
    steady_states: int = 768
    peaks: int = 4
    #: A peak stands above the corners by this share of all that its steady value spans.
    prominence: float = 0.005
    #: The kinks and steep functions whose arguments are driven to their extremes: of those that tests pass, and
    #: again of those that they do not. The cheapest loops get three times as many.
    thresholds: int = 8
    #: The states at which an untraced model is called in search of them.
    probes: int = 600
    #: An oscillation is followed for at most this many periods, to see whether it saturates.
    most_periods: int = 30_000

    # Periodic forcing
    #: Of one period to the next. Resonances are tried on their own, and the best period is then optimised.
    period_ratio: float = 1.8
    #: Where the loop remembers fewer cycles than this, an ascent over the whole history does as well.
    few_cycles: int = 40
    #: A cycle is optimised if it shifts a signal's mean by this share; by a tenth of it, if the signal is slow.
    rectified: float = 0.02
    #: A cycle is kept up until its slowest transient has fallen to this share.
    transient: float = 3e-4

    # Evolutionary search
    #: The random trains of pulses for each disturbance, interval and realisation, up to four. A quarter of them serve
    #: a smooth loop whose damping ratio is above `ringing`.
    pulse_trains: int = 36
    ringing: float = 0.3
    #: The pairs of the best trains that are then bred, for each random one.
    offspring: int = 3
    #: A threshold is an aim once a train has gone this share of the way there. A state is, once each disturbance has
    #: moved it this many times as far as a sinusoid does in the linearisation; a square wave alone gives 4 / π.
    stirred: float = 0.05
    surprising: float = 1.5
    #: A climb ends after this many changes without a gain, and as many more for each disturbance and interval.
    patience: int = 16
    #: The segments that the whole search may run, of which one climb may take a sixth; and the most cycles of a train.
    #: Both fall with the work.
    evolved_segments: int = 400_000
    train_cycles: int = 2000
    #: The most climbs for one limit from random trains: two, or one in each realisation.
    climbs: int = 5
    #: The fresh starts without a gain that end the climbs near a limit. A counter makes a staircase with few ways up.
    quiet_restarts: int = 8

    # Random changes to the worst history
    #: They are tried near a limit, where the gradient still promises this share of the margin.
    stalled: float = 0.02
    #: A climb ends after this many without a gain, or when they have run `evolved_segments`.
    quiet_mutations: int = 300
    #: The most climbs. They end if the first gains nothing, or else when three in a row do not.
    mutated_climbs: int = 10
    #: If they gain this share of the margin, the other searches have missed much, and as much again may be left.
    doubtful: float = 0.03

    # Signs of several local maxima, each of which calls for the global search
    #: The critical profile reaches less than this share of its linear deviation.
    astray: float = 0.7
    #: Another start beats the ascent from the critical profile by this factor, which is well above its accuracy.
    beaten: float = 1.02
    #: The worst case is this factor above the linear one. A followed side then gets the whole effort.
    far_from_linear: float = 1.25
    #: The loop has a clip, and the worst case differs from the linear one by this share, so the clip acts.
    saturated: float = 0.01

    # Which sides get the effort, by the share of the margin to their limit that they use
    #: From here a side is followed, and from there it gets the whole effort. Clips have raised a side threefold.
    followed: float = 0.3
    tight: float = 0.7
    #: Beyond the first the verdict is settled and a quiet round counts twice; beyond the second every round does.
    broken: float = 1.01
    far_broken: float = 1.5
    #: Beyond this, no further scenario is searched. A repair would move too far for the very worst case to help it.
    settled: float = 3.0

    # Global search
    #: For each design that a solver tries, and for a verification.
    brief: RoundSize = RoundSize(2, 16, 8, 4, 14)
    thorough: RoundSize = RoundSize(2, 22, 16, 10, 30, 1)
    #: The generations of the beam that looks for a higher maximum where there is no sign of one.
    scout_depth: int = 10
    #: The states that a beam keeps in each generation, and the local maxima kept for each side.
    beam_width: int = 20
    elite_size: int = 6
    #: A beam starts along a known sequence of at most this many dwells, since each is a run of its own.
    longest_followed: int = 120
    #: Sequences whose levels differ by less than this on average most likely belong to one maximum.
    alike: float = 0.04
    #: The share of the highest from which a known maximum, and a new start, is worth optimising.
    contender: float = 0.88
    promising: float = 0.6
    #: The rounds for a design that knows nothing yet; those without a rise that end a verification; and its most.
    first_rounds: int = 3
    quiet_rounds: int = 4
    most_rounds: int = 30

    # Switching-time optimisation
    sequence_tolerance: float = ROUGH
    #: A history with more segments has too many switches to move one by one.
    longest_sequence: int = 3000
    #: The earliest dwells are dropped while together they weigh less than this share.
    forgotten: float = 4e-4
    #: It ends when five runs gain less than this share.
    sequence_gain: float = 5e-5

    # A run of given duration
    #: The instants at which test signals are compared, and those of them at which an ascent starts.
    instants: int = 48
    peak_times: int = 8
    #: The number of test signals grows with the square of this.
    fineness: int = 4
    #: The beams, each on a time scale of its own.
    finite_beams: int = 3
    #: For levels inside the range: the steps that maximise the Hamiltonian, the runs that polish the result, and
    #: the most rounds of those.
    approximations: int = 6
    polishing: int = 25
    polishings: int = 8

    # Uncertain parameters: the points for each interval. Odd counts hold the middle.
    screened: int = 47
    screened_by_runs: int = 23
    simulated: int = 7
    #: The searches of one side in one scenario that are always affordable, and the most scenarios searched in full.
    side_searches: int = 24
    contenders: int = 16
    #: If a search beats the first look by this factor, the first look cannot rank scenarios, and searches do it.
    misjudged: float = 1.1
    #: How often the worst parameters and the worst disturbances are searched in turn.
    alternations: int = 6

    @classmethod
    @functools.lru_cache(maxsize=32)
    def within_budget(cls, work: float, *, traced: bool = True) -> SearchSettings:
        """Return the settings for a loop whose steps take this much work. They move smoothly with it.

        Unless it is `traced` throughout, its samples run in Python, and the searches without a gradient are shorter.
        """
        full, effort = cls(), min(max(2 * BUDGET / work - 1, 0.0), 1.0)
        looser, rare_kinds = 10 ** (1 - effort), work <= _VERY_DEAR
        for_thresholds = max(effort, rare_kinds / 2)
        return cls(
            rare_kinds=rare_kinds,
            starts=max(int(effort * full.starts), 1),
            ascent_tolerance=looser * full.ascent_tolerance,
            full_step_every=3 - round(2 * effort),
            refinement_gain=looser * full.refinement_gain,
            sequence_tolerance=looser**2 * full.sequence_tolerance,
            forgotten=looser * full.forgotten,
            sequence_gain=looser * full.sequence_gain,
            longest_run=int(min(full.longest_run, 1e10 / work)),
            evolved_segments=int(full.evolved_segments / (1 + work / 2500) / (1 if traced else _IN_PYTHON)),
            quiet_restarts=max(int(effort * full.quiet_restarts), 1),
            train_cycles=int(full.train_cycles / (1 + work / 5000)),
            levels_per_ray=full.levels_per_ray if rare_kinds else 2,
            steady_states=int(min(full.steady_states, 4e7 / work)),
            thresholds=max(
                int(for_thresholds * full.thresholds), int(min(3 * full.thresholds, 3e5 / work)) * (effort == 1), 1
            ),
            probes=int(for_thresholds * full.probes),
            level_starts=max(int(effort * full.level_starts), 1),
            period_ratio=full.period_ratio * looser**0.2,
            thorough=dataclasses.replace(full.thorough, wide_beams=int(effort)),
            side_searches=int(effort * full.side_searches),
            peak_times=2 + int(effort * 6),
            approximations=max(int(effort * full.approximations), int(rare_kinds)),
            polishings=max(int(effort * full.polishings), 1),
            fineness=2 + int(effort * 2),
            contenders=4 + int(effort * 12),
        )

    @property
    def economises(self) -> bool:
        """Whether the local ascent has fewer than its usual starts."""
        return self.starts < SearchSettings.starts


def settings_for(loop: ClosedLoop) -> SearchSettings:
    """Return the settings that the budget allows for this loop."""
    return SearchSettings.within_budget(loop.work, traced=loop.exact)
