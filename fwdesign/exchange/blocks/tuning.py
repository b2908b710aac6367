"""The numbers that trade one kind of work for another, in blocks. None affects a bound's truth."""

# The candidates that are held.

#: Of an input that is too large to hold, a sample takes the pool over this, as may a pass.
POOL_DIVISOR = 4
#: Of such an input, this many settings are fetched more fully, with this many rows of each.
FETCHED_SETTINGS, ROWS_OF_A_SETTING = 64, 256

# The relaxation.

#: Each round solves on the pool, and then looks for settings and rows that it neglects.
MOST_ROUNDS = 30
#: The rounds end early if so many bounds in a row close less than a tenth of the gap.
MOST_IDLE = 4
#: Passes over the input. Two or three settle it as a rule.
MOST_PASSES = 12
#: Each setting in play is one more parameter, so this many start, and this many join in a round.
FIRST_SETTINGS, NEW_SETTINGS = 32, 16
#: With more than this many in play, the weights are solved for as if there were no blocks.
MOST_SETTINGS = 128
#: A setting with less weight than this has only the barrier's, and its mean says little.
LEAST_SETTING_WEIGHT = 1e-5
#: A warm start gives this share of the weight to rows that span.
FRESH_SHARE = 1e-3
#: Steps towards the best centre of one setting. They converge linearly.
CENTRE_STEPS = 200
#: Each size of block has an effect for each setting. Past this many, sizes count in groups.
MOST_EFFECTS = 64

# Whole blocks as candidates.

#: Larger blocks gain little on the bound by runs, and are too many to enumerate.
LARGEST_ENUMERATED = 8
#: Newton steps on whole blocks cost the sixth power of the number of parameters.
MOST_ENUMERATED_PARAMETERS = 32
#: Partial blocks that one enumeration may visit, which takes some hundredths of a second.
MOST_NODES = 3_000_000
#: Enumerations in all, and the blocks that each proposes for each size.
MOST_ENUMERATIONS, PROPOSED_BLOCKS = 24, 192

# The search. Work is counted in moves rated, so that the seed alone decides the result.

#: The work of one trial, which is a few hundredths of a second: Ctrl-C waits for no more.
TRIAL_WORK = 12_000_000
#: Trials in a generation, of which every other starts afresh, and generations in all.
TRIALS, GENERATIONS = 16, 5
#: The search ends when this many fresh starts have found the best design.
AGREEING = 6
#: What a step of the tabu search costs besides its moves.
STEP_OVERHEAD = 1500
#: What a swap costs, in exchanges. Its entries are gathered, where theirs lie side by side.
SWAP_WORK = 3
#: What each limit adds to the cost of an exchange, on average.
LIMIT_WORK = 2
#: A trial of a tiny problem is cut to this many steps for each of its moves.
STEPS_PER_MOVE = 4
#: Trials take these in turn: steps without a new best, for each run, before a jolt;
PATIENCES = (0.5, 2.0, 1.0, 16.0)
#: the longest that a row stays out of a block that it has left;
TENURES = (4, 8, 16)
#: and what a jolt may lose in log(value), times the number of runs, and still be kept.
LEEWAYS = (0.0, 0.02, 0.05, 0.01, 0.1)
#: The rows of the pool that trials work on, in turn.
TRIAL_POOLS = (256, 1024)
#: Of a pool too large for a trial, it sees this many settings besides those in use.
OTHER_SETTINGS = 12
#: Rows are drawn for a trial in proportion to this power of their score.
APPEAL_POWER = 16
#: A design of more runs is improved in windows of this many, while the rest stay as they are.
WINDOW = 256
#: Such a design has fewer trials, which all go on from the best, and this patience.
WINDOW_TRIALS, WINDOW_PATIENCE = 4, 8
#: It has a generation more for each so many runs, up to the second number.
RUNS_PER_GENERATION, MOST_GENERATIONS = 128, 48
#: A design this near its bound, as log(bound / value), is not worth more of the fixed effort.
CLOSE = 1e-5
#: A start has this share of its weight spread evenly, so that no row or setting is out of reach.
EVEN_SHARE = 0.02
#: A singular start is mended under D, with this much of I added to M.
MENDING_RIDGE = 1e-3
#: Starts that are tried for a first design, of which one in so many is an integer program's.
FIRST_STARTS, PROGRAM_TURN = 24, 6
#: That program has this many nodes, and may stop this far from its optimum.
PROGRAM_NODES, PROGRAM_GAP = 2000, 0.1
#: A pass looks for this many replacements for each of at most this many runs.
PARTNERS, PARTNERED_RUNS = 4, 64
#: Pairs of a run and a row that such passes may rate in all, past the first.
PARTNER_PAIRS = 300_000_000
