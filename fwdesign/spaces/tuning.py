"""How much work goes where in a searched space. None of these numbers can make a bound false."""

# Listing or searching

#: A grid is listed up to this many points, or up to the second if it has at least so many factors,
#: since its optimum then has thousands of support points.
ALWAYS_LISTED, LISTED_OF_MANY_FACTORS, MANY_FACTORS = 4_000_000, 30_000, 8
#: Up to this many points, a search that cannot prove its tolerance gives way to listing; and for
#: an exact design, which needs many passes, up to the second.
LISTED_IF_NEED_BE, LISTED_FOR_EXACT = 2 * 10**9, 3 * 10**7
#: Under limits the search is less sure, so up to this many points may be listed after all.
LISTED_UNDER_LIMITS = 10**11
#: Factors that share conditions are counted, and averaged over, exactly up to this many settings.
MOST_LISTED_SETTINGS = 4_000_000

# Samples

#: The sample to which a formula is fitted. Every number of levels up to 10 divides it.
SAMPLE = 5040
#: If less than this fraction of random points meet the conditions, the rest are repaired.
LEAST_ACCEPTED = 0.1
#: Batches of random points tried against a condition that is a function, before giving up.
BLIND_BATCHES = 200
#: The first pool has this many points for each regressor, but at least the second number.
POOL_PER_REGRESSOR, LEAST_POOL = 4, 400

# The search for points

#: Random starts in a round, for each regressor and at least, besides the support's own points.
STARTS_PER_REGRESSOR, LEAST_STARTS = 2, 48
#: Of the support, no more points than this are starts.
MOST_SUPPORT_STARTS = 600
#: Sweeps over the factors from one start. The next round goes on from where this one stops.
SWEEPS = 12
#: Starts in one thread's task. It is fixed, so no result depends on the number of threads.
STARTS_AT_ONCE = 32
#: A pool is solved this much more closely than the last round's gap.
ROUND_CUT = 10
#: With more regressors than this, the support may have thousands of points, and a close solve is
#: dear. It is made only if a rough one, to this tolerance, can be proven.
MANY_REGRESSORS, ROUGH_TOL = 35, 0.02
#: The search ends after this many rounds, or when their work adds up to the second.
MOST_ROUNDS, ROUND_WORK = 120, 2e10
#: For the relaxation of an exact design, the second is this.
EXACT_ROUND_WORK = 5e8
#: Under a nonlinear mean or scenarios it is this, and so is the work of its proof.
PARAMETRIC_RELAXATION_WORK = 3e9
#: Continuous support points are located by solving this closely, where rounding allows it.
LOCATING_TOL = 1e-10
#: Against a condition that is a function, this many random moves are tried from each point.
BLIND_MOVES = 24
#: Regressors with a condition number above this are whitened in the kernels, which is slower.
SPARSE_CONDITION = 300.0

#: Outside the kernels: the most sweeps, and the starts that climb besides those that score within
#: the last number of the best.
DIRECT_SWEEPS, FURTHER_CLIMBERS, NEAR_A_PEAK = 16, 16, 1e-3
#: The work there of one regressor in one scenario, and of a call of the model.
WORK_OF_A_REGRESSOR, WORK_OF_A_CALL = 6, 500_000

# The proof

#: Work allowed for splitting boxes, in about nanoseconds: for a solve, and for an exact design.
PROOF_WORK, EXACT_PROOF_WORK = 7e9, 4e8
#: For each scenario's own optimum in a worst case, it is this.
SCENARIO_PROOF_WORK = 5e8
#: With a time limit, the first may be this many times as much.
PATIENCE_WITH_A_LIMIT = 20
#: If a grid could be listed, the proof gets no more work than this for each of its points.
WORK_PER_ROW = 100
#: Boxes are bounded in batches of at most this many numbers, and this many boxes.
BATCH_ENTRIES, BATCH_BOXES = 4_000_000, 2048
#: Under scenarios, a batch has about this many boxes times scenarios.
BATCH_CASES = 1 << 14
#: If only their weights are bounded it has this many, and each is this much work.
BATCH_WEIGHTS, WORK_OF_A_WEIGHT = 1 << 18, 10
#: Python's part in one batch, for each term of each node, in the units of the work.
BATCH_OVERHEAD = 15_000
#: While there are fewer boxes than this, each is split again before it is bounded.
SMALL_BATCH = 128
#: A function of something with more terms than this is bounded by its range alone,
MOST_COMPOSED_TERMS = 24
#: and in a product with a function, terms above this degree join the remainder.
HIGHEST_INEXACT_DEGREE = 4
#: A function of a factor with up to this many levels is tabulated, which is exact.
TABULATED_LEVELS = 12

# Limits

#: The settings of a count's factors that a space may have.
MOST_COUNTED = 4096
#: One that the sample lacks is tried with so many of its points, and then sought in so many boxes.
TRIES_FOR_A_LEVEL, BOXES_FOR_LEVELS = 32, 50_000
#: Work allowed for proving that no point is cheaper than those of a linear program.
PROGRAM_PROOF_WORK = 3e8

# Product distributions

#: With fewer factors than this, the search is quick enough without them.
PRODUCT_FACTORS = 6
#: The chances of a factor's middle that are mixed. The optimum's falls with the number of factors.
MIDDLE_CHANCES = (0.0, 0.02, 0.05, 0.1, 0.15, 0.22, 0.33, 0.5, 1.0)
#: Sign changes are added until at most this many moments are left to match, or the second if none
#: helps; with this many candidates for each.
FEW_MOMENTS, MOST_MOMENTS, CANDIDATES_PER_MOMENT = 400, 1500, 5
#: If there are more, weights are fitted on so many random points for each, up to this much work.
DRAWS_PER_MOMENT, MOST_FITTING_WORK = 4, 3e9
#: A matched design is thinned to a vertex up to this size, which takes about a second.
MOST_THINNED = 3000

# Averages over a region

#: The most nodes of one rule.
MOST_NODES = 1 << 19
#: A smooth function that is no polynomial gets this many panels of so many Gauss nodes.
PANELS, PANEL_NODES = 16, 6

# Exact designs

#: How closely the approximate optimum is sought, and the gap past which its bound counts as loose.
RELAXATION_TOL, CLOSE_RELAXATION = 1e-5, 1e-3
#: The work of a search is this many sweeps over the runs, within these limits.
SWEEPS_WANTED, EXACT_WORK = 3000, (2e9, 1e10)
#: Designs for main effects have very many local optima, and get at least this much.
SCREENING_WORK = 5.5e9
#: Trials in a generation, whatever the number of threads, and the least generations in a search.
TRIALS, GENERATIONS = 4, 2
#: A search ends after this many, however little work they were.
MOST_TRIALS = 200
#: Sweeps in the first generation's trials. They treble, up to this many for each regressor.
FIRST_SWEEPS, SWEEPS_PER_REGRESSOR = 10, 20
#: Temperatures at the beginning and the end, as multiples of what a change usually costs. A
#: construction gets less heat, which would melt it.
HEAT, CONSTRUCTION_HEAT = (0.5, 0.05), (0.2, 0.05)
#: With fewer parameters than this for each run, changes come in finer steps, and need less heat.
COOLER_BELOW = 0.33
#: The most sweeps of a descent, of a trial's line searches, and of the last ones.
DESCENT_SWEEPS, POLISH_SWEEPS, LAST_POLISH_SWEEPS = 30, 12, 600
#: The last line searches may take this part of the work again.
POLISH_SHARE = 0.2
#: Up to this many regressors, each run also tries this many whole points in a sweep.
JUMPING_REGRESSORS, JUMPS = 30, 3
#: The search ends early within this of the bound, or when so many trials agree with the best
#: to within the last number.
CLOSE, AGREEING, SAME_VALUE = 1e-4, 20, 1e-6
#: With this many runs for each regressor, and this near the bound, it also ends once a generation
#: gains less than `CLOSE`, though not before so many.
SMOOTH_RUNS_PER_REGRESSOR, NEAR, LEAST_GENERATIONS = 6, 2e-3, 3
#: Of more runs than the first, only the second number move. The rest round the approximate design.
MOST_MOVABLE_RUNS, MOVABLE_OF_MANY = 20_000, 2000
#: The largest Hadamard matrix that is worth making.
LARGEST_CONSTRUCTION = 2048
#: Points drawn from a mixture of product distributions, for each run, to start from.
DRAWS_PER_RUN = 4
#: Rounds of random moves to replace the replicates in a start.
DISTINCT_TRIES = 50
#: Against a condition that is a function: rounds of exchanges, the runs that are offered new
#: neighbours in each, and its patience.
BLIND_ROUNDS, BLIND_RUNS, BLIND_PATIENCE = 20, 64, 30
#: Shortening the settings' digits may lower log(value) by this much.
DIGITS_LOSS = 2e-8

# Exact designs within limits

#: The neighbours of a design that join the pool at a time, and under a cap, those for each run.
NEIGHBOURS, NEIGHBOURS_PER_RUN = 1200, 4
#: Descents in a row, each among the neighbours of the last one's design.
NEIGHBOUR_ROUNDS = 12
#: The patience of a search that brings the best design without limits within them.
OFFER_PATIENCE = 100
#: An exact total is loosened by one move, but by only this part of one where designs are better.
BETTER_SIDE = 0.1
#: Settings that are adjusted together, and the most such groups in a sweep.
ADJUSTED_AT_ONCE, MOST_GROUPS = 64, 4
#: With no total or condition to meet, this many are.
FREELY_ADJUSTED_AT_ONCE = 2048
#: Each adjustment takes at most so many steps, to within this of the runs times log(value).
ADJUSTING_STEPS, ADJUSTING_TOL = 60, 1e-10
#: A criterion with kinks is smoothed, for the adjustment, by about this much.
ADJUSTING_BLUR = 1e-4
#: A factor's range, in units in which the loss has a curvature of about 1.
ADJUSTING_SCALE = 2.0
#: What one of its evaluations costs, in the pairs by which the search counts its effort.
ADJUSTING_PAIRS = 1_000_000
#: So many designs are adjusted in any case. Later ones must be within this part of the greatest
#: gain so far of the best.
FIRST_ADJUSTED, HOPED_GAIN = 12, 1.0
#: Sweeps in the last adjustment, if the settings are too many to move together.
LAST_ADJUSTING_SWEEPS = 6
#: Runs whose settings differ by less than this fraction of each range are tried as replicates.
SAME_SETTING = 1e-3
