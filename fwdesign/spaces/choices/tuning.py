"""How much work goes where in a search for choice sets. None of it can make a bound false.

Work is counted in *cases*: one set's score under one scenario, which takes a nanosecond or two.
"""

#: Sets are listed if all their regressors come to no more numbers than this.
LISTED_ENTRIES = 2 * 10**7
#: Also unless they are this many times those that are withdrawn, or that a cap needs.
SPARSE = 10
#: Cases in one array, so that a few such stay in the cache, and the arrays between two thresholds.
CASES_AT_ONCE, WAVE = 1 << 17, 16
#: Every scenario's whitened profiles are kept if they come to no more numbers than this.
KEPT_ENTRIES = 1 << 24

#: The first pool has this many sets for each regressor, and this many more.
POOL_PER_REGRESSOR, LEAST_POOL = 8, 100
#: A round exchanges alternatives in at least and at most this many sets, for about so many cases.
FEWEST_CLIMBERS, MOST_CLIMBERS, ROUND_WORK = 16, 400, 2e8
#: Each exchange proposes this many of the best alternatives.
PROPOSED = 3
#: A round adds at most this many sets besides as many as the support has.
NEW_SETS = 200
#: A round's pool is solved until its gap has fallen by this factor.
ROUND_CUT = 10
#: The search ends after this many rounds, or this much work on its pools, in products.
MOST_ROUNDS, POOL_WORK = 300, 6e10
#: Until a bound has shown that it can close, sets that would gain less than this are not sought.
ROUGH_TOL = 1e-3
#: The same, where no bound can close.
UNPROVEN_TOL = 5e-3
#: With `max_time`, a search that is only a step towards the result has this share of the rest.
STEP_SHARE = 0.4

#: Steps towards the centre of the smallest ball around the profiles.
BALL_STEPS = 20
#: The most cases in one proof, and how many times as many with `max_time`.
PROOF_WORK, PATIENCE_WITH_A_LIMIT = 6e9, 100
#: What preparing a partial set for its last alternative costs, in cases.
PARTIAL_SET_WORK = 100
#: The most partial sets that branch and bound holds.
MOST_PARTIAL_SETS = 2_000_000

#: The design on single profiles is solved this closely, and may take this long past the time limit.
RELAXED_TOL, RELAXED_SECONDS = 1e-3, 0.25
#: Each scenario's own optimum is found this closely,
OWN_TOL = 2e-2
#: which costs about so many cases, and so many more for each pair of profiles.
OWN_SEARCH_WORK, OWN_SEARCH_PAIRS = 1e7, 10

#: In an exact design, the best alternatives for each place that are tried,
TRIED = 12
#: as judged under this many scenarios, with this much of the run left in.
JUDGING_SCENARIOS, LEFT_IN = 8, 0.2
#: The most runs that are tried between two searches of the pool.
MOST_RUNS_TRIED = 64
