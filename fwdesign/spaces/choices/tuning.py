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
UNPROVEN_TOL = 1e-2
#: An exact design's relaxation only suggests sets, if no bound can close. It has this share of any
#: time limit, and of the work for branch and bound.
RELAXATION_TOL, RELAXATION_TIME, RELAXATION_BRANCHING = 3e-2, 0.4, 0.1
#: Where a bound can close, but each costs more cases than this, it is solved only this closely.
DEAR_PROOF, DEAR_RELAXATION_TOL = 2e8, 5e-3

#: Steps towards the centre of the smallest ball around the profiles.
BALL_STEPS = 20
#: The most cases in one proof, and how many times as many with `max_time`.
PROOF_WORK, PATIENCE_WITH_A_LIMIT = 6e9, 100
#: What preparing a partial set for its last alternative costs, in cases.
PARTIAL_SET_WORK = 100
#: The most partial sets that branch and bound holds.
MOST_PARTIAL_SETS = 2_000_000
#: Once it has failed to close, it gets this share of the work that it had.
AFTER_FAILING = 0.25

#: The design on single profiles is solved this closely, and may take this long past the time limit.
FREE_TOL, FREE_SECONDS = 1e-3, 0.25
#: Each scenario's own optimum is found this closely,
OWN_TOL = 2e-2
#: which costs about so many cases, and so many more for each pair of profiles.
OWN_SEARCH_WORK, OWN_SEARCH_PAIRS = 1e7, 10

#: In an exact design, the best alternatives for each place that are tried,
TRIED = 6
#: as judged under this many scenarios, with this much of the run left in.
JUDGING_SCENARIOS, LEFT_IN = 8, 0.2
#: A trial does so at most this many times, each for at most this many runs.
MOST_SWEEPS, MOST_RUNS_TRIED = 10, 64
#: That costs this many of the exact search's pairs a run and scenario, and more for each regressor
#: of a profile.
PARTNER_OVERHEAD, PARTNER_WORK = 200_000, 5
