"""The constants of refinement, each with its meaning and reason. None is a user's option.

Lengths are shares of each variable's range, in the maximum norm, unless they are said to be in
radii of the trust region. A *simplex* is n + 1 calls, the cost of a slope in n variables.
"""

# The trust region

FIRST_RADIUS = 0.25  # Of a restart: about one basin of a box that holds several.
WIDE_RADIUS = 0.5  # Of the first descent on a model with algebra, which guides long steps well.
NARROW_RADIUS = 0.15  # Of a descent from the user's start, which is meant to stay in its basin.
LARGEST_RADIUS = 1.0  # The whole box, from any centre.
COARSE_RESOLUTION = 1e-3  # A descent ends at this radius, which is enough to rank optima.
NOTABLE_GAIN = 1e-4  # Of the objective: while a step promises more, the best goes 30 times finer.
FINE_RESOLUTION = 1e-7  # At last it goes on to here, where the objective changes by roundoff.
FINEST_RESOLUTION = 1e-11  # While the objective falls by its own size: near to one point.
CLOSING_STALLS = (
    4  # So many short steps that do not halve the violation show the simulator's limit.
)

# Judging a step, by the ratio of its real gain to the predicted one

GOOD_RATIO = 0.6  # Above this the region may grow to twice the step.
POOR_RATIO = 0.1  # Below this it shrinks.
SLOW_SHRINK = 0.9  # A poor step teaches the surrogates, so the next may succeed at its length.
FAST_SHRINK = 0.5  # After more poor steps in a row than a slope needs, the cause is noise.
FAILED_CALL_SHRINK = 0.8  # The edge of failure has moved, which is most of the lesson.
FIRST_PENALTY = 0.3  # Of the samples' weight on violation. It is raised as steps show the need.
NEGLIGIBLE_GAIN = 1e-9  # Of the objective's size or variation: no simulator is more precise.
PRINTED_SAMPLES = 20  # If so many objectives in a row have few digits, the simulator rounds them.

# Geometry: the surrogates' slopes are believed if the samples nearby span every direction

NEARBY = 4  # In radii: the samples that count.
POISED = 0.15  # In radii: how far they must extend in their thinnest direction.
NEARLY_AS_UNKNOWN = 0.3  # Of the largest variance: such a point mends the geometry about as well.

# The edge of a region in which calls fail

EDGE_REACH = 4  # In radii: farther calls say little about a curved edge.
EDGE_SHARE = 0.3  # Of the way from successes to failures, which teach the surrogates nothing.
STREAK = 4  # After so many successes in a row, or failures, the edge is probably no one plane.
MOST_PLANES = 4  # For each black box.
BESIDE_FAILURE = 0.2  # Of its distance from any success: a step this near a failure is shortened.
SAME_FAILURE = 0.02  # Other integers that have failed this near to a step would fail again.

# Restarts

START_SPACING = 0.17  # Of the box's diagonal: a start has no better sample this near.
START_CANDIDATES = 400  # Only so many of the best samples are looked at, to bound the time.
SAME_BASIN = 0.1  # A descent this near to a better optimum would only find it again.
SETTLING_STEP = 0.08  # A descent whose steps are shorter has chosen its basin...
HOPELESS_GAIN = 0.1  # ...and is given up if they gain less than this share of its lag.
SETTLED_GAIN = 1e-8  # Of all that a descent has gained: the user's start then has its turn.
YOUNG_DESCENT = 3  # In simplices: until then, short and modest steps may still lead far.
FRUITLESS_DESCENTS = 20  # So many in a row that find nothing better end refinement.
POLISH_RESERVE = 2  # In simplices: the last calls, kept for taking the best point to precision.

# Hops: single calls around the best optimum, in search of a better one close by

SHORTEST_HOP, LONGEST_HOP = 0.01, 0.4  # Radii are drawn between these, evenly in the logarithm.
MOST_HOPS = 6  # In simplices, between two restarts.
OPTIMISM = 1.5  # In standard deviations: the most that the surrogates are assumed to err.
HOPELESS = 3.0  # In standard deviations: a point that needs more to beat the centre gets no call...
CHOOSY_RESTARTS = 5  # ...until so many in a row were fruitless, and nothing better is left to try.
INNER_SHELL = 0.3  # In radii: the descent has already seen what lies closer to the centre.
ZOOMS = (0.15, 0.04)  # In radii: how far the best candidates are jittered, in two rounds.
VALLEY_CANDIDATES = 100  # Along differences of good samples, which follow a narrow valley.

# Creases, where the objective has a kink

RECENT_STEPS = (
    8  # Or two for each variable. On a smooth function, poor steps soon mend the model...
)
THWARTING_SHARE = 0.75  # ...so if this share of them was poor, there may be a kink.
SHORT_REACH = 2  # In steps of an integer: a region this small cannot see along a crease.
CREASE_EVIDENCE = 0.25  # Of the misfit of a quadratic: hinges must leave less.
CREASE_RADIUS = 0.1  # Of the first step: a descent stalls at a far smaller one.
CREASE_CALLS = 12  # In simplices: the nearest calls that are fitted, about three for each piece.
CREASE_PATIENCE = 8  # In simplices without a gain, on a lattice. Restarts would stall as well.
CREASE_TURN = 4  # In simplices, between two turns of the descent.
MOST_CREASED_VARIABLES = 12  # With more, a budget seldom holds the calls for several pieces.

# Spare workers

OTHER_RADII = (0.5, 2.0)  # In lengths of the step: the regions in which further steps are taken.
CROWDED = 0.1  # In lengths of a step: a pending point this near would teach the same.
SPARE_GEOMETRY = 2  # In simplices: more pending points near the centre add little to the slopes.
SPARE_CANDIDATES, SPARE_MEMORY = 200, 2000  # For exploration; they only bound its time.

# Integers

MOST_PAIRS = 500  # Of the moves of two integers at once, whose number is quadratic.
MOST_SCREENED_RIVALS = 200  # Categories ranked on the surrogates in a round. The others wait.
ROUNDINGS = 100  # Random roundings of a relaxation, from which a beam search starts.
BEAM_WIDTH = 4  # It keeps so many feasible points, and as many of the best merit...
BEAM_ROUNDS = 8  # ...for so many moves, which is about as far as the surrogates hold.
MOST_BRANCHED_INTEGERS = 50  # With more, branch and bound on the surrogates takes too long.

# Categories

FAIR_DESCENT = 2  # In simplices: a category's own calls before it may be given up, or its failures.
