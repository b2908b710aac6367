"""The numbers that decide how much work is done where. None can make a bound false.

They are read as `tuning.NAME` when they are needed, so that a test can shrink them.
"""

# The pool

#: A pass adds at most this many rows to the pool, and at most this many matrix entries.
POOL_ROWS, POOL_ENTRIES = 1 << 15, 1 << 21
#: In memory another pass costs less than a large pool does, so it takes only 1 row in this many,
MEMORY_POOL_DIVISOR = 32
#: or half that from this many regressors, where a second pass is needed anyway,
HALF_POOL_REGRESSORS = 32
#: but at least this many rows for each regressor, and this many in all.
LEAST_POOL_PER_REGRESSOR, LEAST_POOL = 100, 4096
#: With no more rows than this for each regressor, many are in the support, so all are held,
NEARLY_SQUARE = 30
#: even if they are this many times `POOL_ENTRIES`.
NEARLY_SQUARE_POOLS = 4
#: Under scenarios it may add this many times the entries, up to `LEAST_POOL` rows.
SCENARIO_POOLS = 4
#: From this many scenarios, and this many rows times scenarios, the first pool is chosen by a solve
#: under a few of them, to this tolerance.
MANY_SCENARIOS, DEAR_PASS, FEW_SCENARIOS, ROUGH_TOL = 200, 10**7, 32, 1e-3
#: About how far off its scores are.
ROUGH_SCORES = 0.03
#: Under a cap, a pass adds this many times the least support, since all of it may have to change.
POOL_PER_CAPPED_ROW = 8
#: The first sample is the pool's capacity over this.
SAMPLE_DIVISOR = 4
#: If the pool holds every row, a sample of this many will do.
STARTING_SAMPLE = 1200
#: The sample's optimum only guides the first pass, so this tolerance does for so many regressors.
#: With more it is a rougher guide and a dearer one, so the tolerance grows, up to the last number.
GUIDE_TOL, GUIDE_REGRESSORS, ROUGHEST_GUIDE = 1e-2, 12, 0.5
#: From this many support points, each costs the pool's solve what so many rows cost a pass,
DEAR_SUPPORT, ROWS_PER_SUPPORT_POINT = 250, 4000
#: or this many times as many sparse rows.
SPARSE_ROWS_PER_ROW = 10
#: Such a pool is solved only to what the last pass found over this, until that nears the tolerance,
SHORTFALL_CUT = 30
#: and later passes propose only rows that score this fraction of the best.
WORTH_PROPOSING = 0.85
#: A block may propose this many times its share, since the best rows are seldom spread evenly.
PROPOSAL_SURPLUS = 2
#: A checkpoint is saved after at least this many blocks, and at most this many times in a pass.
CHECKPOINT_BLOCKS, CHECKPOINTS_IN_A_PASS = 64, 32
#: After this many pools that fell short and brought no gain, another will do no better.
MOST_STALLS = 3

# Looking twice

#: From this many matrix entries on, a batch is scored in float32 first.
WORTH_A_LOOK = 1 << 16
#: If more than this fraction of its rows are near calls, it is quicker to score them all again.
MOST_NEAR_CALLS = 0.25
#: Likewise to read a whole block, if its rows' grades leave more than this fraction in doubt.
MOST_SUSPECTS = 0.4
#: From this many rows on, a kernel picks them out of an array.
WORTH_GATHERING = 512
#: Rows are chosen by their grades alone if there are so many places, and so many rows for each.
LEAST_GRADED_PLACES, GRADED_PER_PLACE = 200, 10
#: A probe should hold this many of the chosen, and ties may cut them by up to the second factor.
PROBED_GRADES, FEWEST_DIVISOR = 50, 4
#: Grades must clear a row by this factor, so that the bound outlasts a small change of the design.
HEADROOM = 1.04
#: Before the first pass, one row in this many is scouted, in runs of so many, from so many blocks,
SCOUTED_DIVISOR, SCOUTED_RUN, SCOUTED_BLOCKS = 16, 256, 32
#: if there are this many rows for each regressor squared,
SCOUTED_ROWS = 5000
#: and more than this fraction of the sample scores above this, as it does where rows are wide.
CROWDED_SHARE, CROWDED_SCORE = 0.15, 0.6

# Elimination

#: With fewer matrix entries than this, a sweep costs less than testing for elimination.
WORTH_SIFTING = 2000
#: Rows are removed only if no more than this fraction stays, so as to repay the copy.
MOST_KEPT = 0.7
#: Under the method "auto", all but so many rows for each support point are set aside until the
#: last check, once they fall short by this many times the violation.
IN_PLAY_PER_SUPPORT_POINT, SET_ASIDE_AT = 3, 2
#: If the support's eliminated rows swell the survivors by this factor, they are all freed at once.
DEAD_SUPPORT = 1.25

# Starts

#: The multiplicative method cannot raise a weight from zero, so it is blended with this much KH.
UNIFORM_SHARE = 0.1
#: An earlier design that is singular here gets this much of a fresh start.
FRESH_SHARE = 0.5

# The working set

#: Beyond the support, rank-one steps visit this many rows for each regressor, and this many more.
CYCLE_ROWS_PER_REGRESSOR, CYCLE_ROWS = 20, 200
#: Rows left out will soon matter, so cycles cut the violation to no less than this fraction of it.
CYCLE_CUT = 0.1
#: From this many regressors on, cycles work in float32.
SINGLE_CYCLE_REGRESSORS = 40
#: Between two factorisations, float32 can cut the violation to this fraction of it.
SINGLE_CUT = 1e-5
#: On a large support each digit is dear, so steps aim only for this fraction of the tolerance.
LARGE_AIM = 0.4
#: This many cycles cost what Newton's method does, and its Python as much as so many products more.
CYCLES_FOR_NEWTON, NEWTON_OVERHEAD = 60, 3 * 10**6
#: A rank-one step costs n^2 products, and the time of this many more.
STEP_OVERHEAD = 300
#: Cycles that each leave more than this fraction of the violation lose to Newton's method.
CREEP = 0.9
#: Cycles that raise log(value) by this much are repeated even so.
GOOD_GAIN = 1e-3
#: Rows times n^2 between two looks at the clock: about half a second.
CYCLE_WORK = 5 * 10**9
#: Newton's model is good once no score exceeds 1 by more than this.
NEWTON_NEAR = 0.3
#: Newton steps add at least this many rows. A small support may quadruple, by up to the second.
LEAST_NEW_ROWS, CHEAP_NEW_ROWS = 30, 150
#: A working set gets this many Newton steps, or as many as cut its violation by this factor.
NEWTON_STEPS, NEWTON_CUT = 8, 10
#: Up to this many rows, a Newton step solves its quadratic program by active sets.
SMALL_SET = 250
#: More rows try equal weights first if at most this share of their entries is not zero.
SPARSE_SHARE = 0.1
#: Up to this many it may do so if projected gradients have failed, and up to the next from inside.
LARGE_SET, HUGE_SET = 2500, 8000
#: Below this many regressors, a singular Hessian has so low a rank that active sets are cheap.
LOW_RANK_REGRESSORS = 25
#: Products by the Hessian after which projected gradients are taken to have failed.
GRADIENT_PRODUCTS = 60
#: Under a cap, this many rows near the margin may move in a step, besides the clearly misplaced.
MARGIN_ROWS = 120

# Sparse rows

#: Rows are sparse if they have this many regressors for each entry, besides a few full columns,
REGRESSORS_PER_SLOT = 4
#: and a column for every level would make them no more than this many times as wide.
COLUMNS_PER_REGRESSOR = 3
#: Beyond this many support points they get steps with momentum.
SPARSE_SUPPORT = 500
#: A model is worth the square of its support over this many steps, and at least so many.
MOMENTUM_DIVISOR, LEAST_MOMENTUM = 2000, 500
#: It has this many further rows for each support point, and a step visits the second many in all,
#: or the third once the support is larger than any optimum needs.
MOMENTUM_ROWS, MOMENTUM_ACTIVE, MOMENTUM_CROWDED = 4, 1.25, 1.03
#: New rows cost the momentum, so a working set's violation is cut by this factor. The last digit
#: costs more than all before it, so the steps aim only for this fraction of the tolerance.
MOMENTUM_CUT, MOMENTUM_AIM = 100, 0.5
#: Their first pass goes by leverage, after this many multiplicative steps from equal weights. That
#: pool is solved to this tolerance, and keeps old rows, up to so many times what a pass adds.
LEVELLING_STEPS, SPARSE_GUIDE, SPARSE_KEPT = 2, 1e-4, 1

# The central path of E

#: Primal-dual steps pay from this many regressors, if there are more stages to go than the second.
PATH_REGRESSORS, FEW_STAGES = 8, 2
#: Passes under A choose their pool, which is this many times the usual so as to miss no row.
HEAD_START_PASSES, HEAD_START_POOLS = 2, 2
#: They begin with this many rows for each in A's support, and a step adds one in so many at most.
PATH_ROWS_PER_SUPPORT, PATH_GROWTH_DIVISOR = 2.5, 4
#: They take about 16 steps, and have lost the path if they take this many.
PATH_STEPS = 35
#: The heaviest barrier under which a design on the way is bounded.
MOST_BARRIER = 0.1

# Wide rows

#: From this many regressors on, rows are wide: gradient steps move all their weights at once.
WIDE = 192
#: A pass over wide rows may add this many for each regressor, up to this many matrix entries.
WIDE_POOL_PER_REGRESSOR, WIDE_POOL_ENTRIES = 32, 1 << 25
#: A piece of a product repays waking a thread if it has this many multiplications and rows.
PIECE_WORK, PIECE_ROWS, MOST_PIECES = 3 * 10**7, 512, 64
#: From this many columns and rows on, kernels that pass over a triangle's zeros beat BLAS.
OWN_PRODUCTS = 64
#: Between two factorisations, gradient steps are at most so many.
GRADIENT_STEPS = 100
#: They end when this many have not halved it, and are given up unless they left this fraction.
GRADIENT_WINDOW, GRADIENT_HEADWAY = 20, 0.03
#: They let hopeless rows go once no more than this fraction would stay.
GRADIENT_KEPT = 0.9

# Limits

#: A linear program begins with this many rows, and a pass adds at least as many.
PROGRAM_ROWS = 1000
#: On this many rows, one that only seeks a feasible design goes by interior points to its vertex.
MANY_TIED_ROWS = 10_000
#: A start that gives its spanning rows less than this fraction of the weight is no use.
LEAST_SHARED = 1e-6
#: For each level, or each row that a cap takes, the rows that a pass adds and the sample has.
POOL_PER_LIMITED_ROW, SAMPLE_PER_LIMITED_ROW = 4, 2
#: The most places that one level has to itself in a shortlist.
MOST_FOR_A_LEVEL = 32
#: At most this fraction of a block is cached, by a cutoff that comes from this many of its scores.
LIMITED_CACHE, CACHE_PROBE = 0.125, 1024
#: A working set is solved until its violation has fallen by this factor. Its programs are dear.
LIMITED_CUT = 100
#: In a working set of more rows than this, a step moves only those that are in doubt.
ALL_MOVE = 1000
#: From this many regressors on, finding the Hessian's rank repays its cost.
COMPRESSED_REGRESSORS = 12
#: A feasible design with this many rows for each regressor is as good a start as any.
AMPLE_SUPPORT = 4
#: A linear program first looks for rows in one of this many blocks.
PROGRAM_BLOCK_STRIDE = 16
#: A program starts at least this far inside its bounds, as a fraction of the mean weight.
LEAST_REACH = 1e-2

# Exact designs

#: The default effort, in pairs of a run and a row examined. It grows past `MANY_RUNS`, to this many
#: times as much.
EFFORT, MOST_EFFORT_GROWTH = 4.5e9, 3
#: The effort is spent in this many rounds. A pass is made in each if it costs under two of them.
ROUNDS = 20
#: Beyond this many runs, a fresh start takes too long to catch up with the best design so far.
MANY_RUNS = 100
#: Trials in a generation, for few runs and for many. The thread count must not change them.
FEW_RUNS_TRIALS, MANY_RUNS_TRIALS = 16, 2
#: Steps without a new best that end a trial, likewise, and that end a plain descent.
FEW_RUNS_PATIENCE, MANY_RUNS_PATIENCE, DESCENT_PATIENCE = 200, 100, 3
#: The best-scoring rows that a trial may use. Trials take the sizes in turn.
FEW_RUNS_POOLS, MANY_RUNS_POOLS, DESCENT_POOL = (256, 1024), (64,), 256
#: The search ends early within this of the bound, after this many fresh starts have all found the
#: best design, or after this many rounds have not bettered it.
CLOSE, AGREEING, IDLE = 1e-4, 20, 6
#: Rows that a pass finds for each run: enough for the tabu search to have somewhere to go.
PARTNERS = 8
#: What scoring a row in memory, or one that must be read, costs in pairs.
PAIRS_IN_MEMORY, PAIRS_STREAMED = 40, 200
#: A fresh start draws rows by this power of their scores, which favours the optimum's support.
APPEAL_POWER = 4
#: A shake moves up to a quarter of the runs, but no more than this, so as to stay near the best.
MOST_SHAKEN = 10
#: The most runs that one trial may move, and the most steps between two factorisations.
MOST_MOVABLE, MOST_TABU_STEPS = 512, 1000
#: Copies of one row that may move in a trial: of a design that may all move, and of a larger one.
MOVABLE_COPIES, WEAK_COPIES = 6, 2
#: Trials draw how long a new row must stay in, and an old one out, from these: none suits all.
STAYS_IN_DIVISORS, STAYS_IN, STAYS_OUT = (3, 6), (4, 8, 16), (8, 24, 60)
#: Python's part in one tabu search, in pairs.
TRIAL_OVERHEAD = 400_000
#: Wide rows are rounded in this many steps, while the chords widen from the first to the second.
ANNEALING_STEPS, CHORD_WIDTHS = 120, (0.65, 1.0)
#: At first a row without weight is let go if it falls this far short of the others.
HOPELESS = 0.1
#: A pass over wide rows seeks partners among this many for each regressor: those that score best.
PAIRED_PER_REGRESSOR = 8
#: On wide rows, closing less than this fraction of the gap earns no new pass, and so many such
#: rounds end the search.
WIDE_GAIN, WIDE_IDLE = 2e-3, 1

#: Where the kernels do not apply: Python's part in one move, the most work in one, and the work
#: without a new best that ends a trial, all in pairs.
DIRECT_MOVE_OVERHEAD, DIRECT_STEP_WORK, DIRECT_IDLE_WORK = 2e6, 2e7, 3e7
#: Their generations have this many trials, since one may take much of the effort.
DIRECT_TRIALS = 4
#: A step tries at least this many exchanges. A row that loses a run gains none for up to so many.
FEWEST_PAIRS, DIRECT_STAYS_OUT = 64, 6

# Exact designs within limits

#: Copies of one row that may move in a trial, and the runs that may if not all can.
LIMITED_COPIES, FEW_MOVABLE = 4, 128
#: The most rows that a trial's runs may move to.
MOST_IN_PLAY = 2048
#: Where the number of runs is free, a trial may add half as many again, and this many more.
SPARE_RUNS = 4
#: Trials draw from these how much of the optimum's prices they charge, and how fast their penalty
#: moves: none suits all.
CHARGED_SHARES, PENALTY_GROWTHS = (0.5, 0.8, 1.0), (1.1, 1.3, 2.0)
#: Rows that score well under the best design so far, which join each trial's pool.
LIMITED_PARTNERS = 128
#: Random starts that look for a first design, if rounding gives none.
FIRST_TRIALS = 12
#: Rounding is solved within this gap or these nodes, since a search follows.
ROUNDING_GAP, ROUNDING_NODES = 1e-2, 50
#: Branching is given up after this many nodes times rows in one program, or this many programs.
SEARCH_WORK, MOST_CUT_ROUNDS = 100_000, 60
#: HiGHS cannot be interrupted, and its first node can take minutes.
PROGRAM_SECONDS = 10

# Sources and passes

#: Matrix entries in a block: enough to dwarf Python's overhead, few enough to share among threads.
BLOCK_ENTRIES = 1 << 21
#: An array of a few blocks' size is cut into this many, so that threads can share even that.
ARRAY_SHARES = 4
#: Python's part in a block holds the GIL. So the blocks of an array with more entries than this
#: grow in proportion, up to so many times as long.
LONG_ARRAY, LONGEST_BLOCK = 5 * 10**7, 4
#: Narrower rows count as this wide, since each has a number and a score too,
LEAST_BLOCK_WIDTH = 4
#: and the widest still come this many at a time.
LEAST_BLOCK_ROWS = 8
#: A table's batch is a block over this, since it is held both as columns and as regressors.
TABLE_BATCH_DIVISOR = 2
#: Rows at a time when a few columns are inspected: large, since each batch costs Python's time.
INSPECTION_ROWS = 1 << 18
#: Rows at a time when a small table is read whole.
WHOLE_BATCH_ROWS = 1 << 16
#: Rows at a time when only the first list of a column is wanted.
FIRST_LIST_ROWS = 64
#: Derived rows are made in pieces of this many entries, which stay in cache.
DERIVED_ENTRIES = 1 << 19
#: Under scenarios, parts are cut down to this many rows times scenarios, or to so many in all.
SCENARIO_PART_CASES, MOST_SPLIT_PARTS = 1 << 21, 64
#: More choice sets than this are never listed.
MOST_LISTED_SETS = 10**9
#: Small Parquet row groups are read together, up to this many values in this many of the columns.
PARQUET_PART_VALUES, PARQUET_PART_COLUMNS = 1 << 22, 64
#: Bytes of a Parquet column that are read at a time. Unbuffered, a reader holds all of it.
PARQUET_BUFFER_BYTES = 1 << 16
#: Rows and columns decoded at a time when seeking a few rows, so as to stop soon after the last.
PARQUET_SEEK_ROWS, PARQUET_SEEK_COLUMNS = 1 << 14, 32
#: They are fewer if they would take more bytes than this.
PARQUET_SEEK_BYTES = 1 << 23
#: A sample of a Parquet part comes from its beginning: from this many times the rows wanted.
PARQUET_SAMPLE_REACH = 8
#: Rows in a part of a grid, unless that would make fewer parts to share out than the second number,
GRID_PART_ROWS, FEWEST_GRID_PARTS = 1 << 20, 16
#: though a part shrinks only by this factor, and grows if there would be more than so many.
GRID_PART_SHRINKAGE, MOST_GRID_PARTS = 32, 10_000
#: The first sample comes from this many blocks, if rows are cheap to get at.
SAMPLED_BLOCKS = 256
#: If they are not, it comes from this many, and one more in so many of the blocks,
STREAMED_SAMPLE_BLOCKS, BLOCKS_PER_SAMPLED = 3, 32
#: but on a large lake no more than this many more, and one in so many.
LAKE_SAMPLE_BLOCKS, LAKE_BLOCKS_PER_SAMPLED = 2, 200
#: A sample that came out too small is drawn again, this many times as large.
SAMPLE_GROWTH = 4
#: A model looks for redundant columns in this many blocks, if rows are cheap to get at and if not.
INSPECTED_BLOCKS, INSPECTED_STREAMED_BLOCKS = 64, 3
#: Results merged at a time: few enough to hold, and enough to keep the tree of merges shallow.
FAN_IN = 32
#: Blocks queued for each thread, so that none idles while results are merged in order.
QUEUED_PER_THREAD = 4
#: One in this many of a shortlist goes to the best of each stretch, and as many to violators.
SPREAD_DIVISOR = 6
#: Those are sought in a probe that holds about this many of the highest scores, or this many for
#: each violator's place.
PROBED_WANTED, PROBED_PER_SPARE = 16, 8
#: Its cutoff is guessed from this many scores, and set this many ranks lower, to be safe.
GUESS_PROBE, GUESS_RANKS = 1024, 8
