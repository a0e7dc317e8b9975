"""Every margin that a design keeps from its limits, as shares of a signal's deviation from its steady value.

The solvers also aim `solvers.program.MARGIN` inside, which only absorbs their own last step.
"""

#: On every deviation in a design search. It covers integration error, and the last of a local ascent.
NUMERICAL = 5e-4
#: What the global search resolves. It is kept wherever a clip acts or that search ran, and there also of the signal's
#: whole range: a side that a controller holds tightly, while the other swings wide, peaks in spikes that are hard to
#: find.
RESOLUTION = 0.005
#: On the deviations from a design search's short global search, since the verification's longer one finds a little
#: more.
SHORT_SEARCH = 0.03
#: A back-off overshoots the shortfall by this share, doubled in each round, since the shortfall moves with the design.
OVERSHOOT = 0.02
#: An envelope that falls short by up to this share is widened. Beyond it, the counterexample becomes a cut.
SMALL_SHORTFALL = 0.05
#: The same, in the first rounds, for an envelope that comes from a fitted model.
FITTED_SHORTFALL = 4.0
#: A history that diverges must be survived with this much more amplitude, and a held level that was unstable needs this
#: damping ratio. Both double in each round.
AMPLITUDE, DAMPING = 0.005, 0.005
#: A repair by cuts leaves a loop with a clip this damping ratio at rest, or this share of what it had if that is less.
DAMPING_AT_REST = (0.03, 0.25)
#: A design keeps this share of the disturbances' ranges away from a runaway. It doubles if it falls just short.
RUNAWAY_MARGIN = 0.015
#: Where that has not helped after three rounds, or there is no history, the deviation is widened by a share in this
#: range.
AFTER_DIVERGENCE = (0.2, 1.0)
#: Under random draws, a back-off aims this many half-widths of the confidence interval inside, to pass the next draws.
CONFIDENCE = 1.8
