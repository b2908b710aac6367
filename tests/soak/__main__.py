"""`python -m tests.soak COUNT [FIRST [FEATURE]]` judges that many seeds, and fails on a fault.

One seed in fifty goes to each of the features limits, blocks, spaces, blocked-spaces,
limited-spaces, scenarios, ranges and choices, or all to the one named.
"""

import multiprocessing
import sys
from collections import Counter
from functools import partial

from tests.soak.features import FEATURES, judge_any
from tests.soak.judge import FAULTS


def main(count, first=0, feature=None):
    tally = Counter(dict.fromkeys(FAULTS, 0))
    with multiprocessing.get_context("spawn").Pool() as pool:
        for verdict in pool.imap_unordered(
            partial(judge_any, feature), range(first, first + count)
        ):
            tally[verdict.outcome] += 1
            if verdict.outcome in FAULTS:
                print(f"{verdict.outcome}, seed {verdict.seed}: {verdict.account}", flush=True)
    print(", ".join(f"{number:,} {outcome}" for outcome, number in tally.items()))
    return any(tally[fault] for fault in FAULTS)


if __name__ == "__main__":
    numbers, named = sys.argv[1:3], sys.argv[3:]
    if (
        not numbers
        or not all(map(str.isdigit, numbers))
        or named not in ([], *([f] for f in FEATURES))
    ):
        sys.exit(__doc__)
    sys.exit(main(*map(int, numbers), *named))
