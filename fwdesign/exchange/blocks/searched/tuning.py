"""How much work goes where, for blocks on a searched space. None affects a bound's truth."""

# The relaxation.

#: Centres are polynomials in the hard-to-change factors, of up to each of these degrees in turn,
#: as far as they have at most so many terms. Those of a higher degree are harder to bound.
DEGREES, MOST_FEATURES = (2, 6), 20
#: Below this degree, a rule may leave about as much again as it gained.
AMPLE_DEGREE = 4
#: If the factors have no more settings than this, each has an indicator, and so its own centre.
MOST_INDICATORS = 40
#: The ridge on their coefficients. The bound gives away a small fraction of it.
RIDGE = 1e-4
#: That on the regressors' own coefficients, where the blocks are of one size.
PLAIN_RIDGE = 1e-7
#: A feature is left out if less than this part of it is new.
LEAST_NOVELTY = 3e-3
#: A mixture of products is solved this closely, since many terms of its score must vanish.
MIXTURE_TOL = 1e-9
#: For an exact design, the relaxation with monomials is solved only this closely.
RICHER_TOL = 1e-4
#: The held points are solved on this much more closely than the last round's gap.
ROUND_CUT = 30
#: Rounds of solving and climbing, for one set of features.
MOST_ROUNDS = 40

# The points that the tabu search works on.

#: Of the relaxation's settings, those this close, as a fraction of each range, count as one.
SAME_SETTING = 0.02
#: The most settings, the most points in all, and the most levels that stand for a range.
MOST_SETTINGS, MOST_POINTS, MOST_LEVELS = 81, 4096, 5
#: A lattice has more than three levels only while it has no more points than this.
FINE_LATTICE = 256
#: Where a lattice would be too large, a setting gets this many random points of it.
DRAWN_POINTS = 128
#: If some of the relaxation's points may not be run, every other point gets this weight.
LEAST_SHARE = 1e-6

# Coordinate exchange. Work is in about nanoseconds.

#: Trials in a generation, and generations in all.
TRIALS, GENERATIONS = 4, 3
#: The work of them all, if the tabu search has had a whole lattice.
WORK_AFTER_A_LATTICE = 3e8
#: The share of a trial's work that goes to cooling.
COOLING_SHARE = 0.6
#: A trial ends with at most this many sweeps of line searches.
FINE_SWEEPS = 4
#: Each block that moves is one more parameter, so of more blocks than this, some stay as they are.
MOVING_BLOCKS = 48
#: Whole plots are moved this many times as a trial cools, and at most this many times after.
PLOT_TURNS, LAST_PLOT_TURNS = 3, 5
#: A plot also tries these steps in a continuous factor, both ways, as fractions of its range.
PLOT_STEPS = (0.1, 0.02)
#: A plot moves only if that gains this much.
LEAST_PLOT_GAIN = 1e-9
#: A Hadamard matrix is sorted into blocks in this many ways, or as many as have so many entries.
MOST_SORTS, SORTED_ENTRIES = 128, 2_000_000
#: Where runs cannot move freely: rounds of offering them neighbours, and how many may gain nothing.
NEIGHBOUR_ROUNDS, IDLE_ROUNDS = 12, 3

# Polishing.

#: Gradients are differences over this fraction of a range.
NUDGE = 1e-6
#: A coordinate this near an end of its range, as a fraction of it, is at that end.
AT_AN_END = 1e-12
#: The loss is log(value) times the number of runs and this.
LOSS_SCALE = 0.25
#: The most steps of one descent, its most work, and the work of one entry of a step's products.
POLISH_STEPS, POLISH_WORK, ENTRY_WORK = 150, 1e9, 2
#: Under conditions a step costs the cube of the coordinates that move, so only so many do at once,
#: in at most so many turns.
MOVING_COORDINATES, POLISH_TURNS = 120, 4
#: Steps that then bring the totals to their last digits.
NEWTON_STEPS = 8
#: Starts that are tried for a first design, where a continuous total must be met exactly.
EXACT_TOTAL_STARTS = 4

#: Under limits no mixture of products gives a close bound, so the rounds of an exact design's
#: relaxation may go on for this much work while their gap is this wide.
WIDE_GAP_WORK, WIDE_GAP = 8e9, 0.01
