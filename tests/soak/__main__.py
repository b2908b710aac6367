"""`python -m tests.soak COUNT [FIRST]` judges that many seeds, and fails if any has a fault."""

import multiprocessing
import sys
from collections import Counter

from tests.soak.judge import FAULTS, judge


def main(count, first=0):
    tally = Counter(dict.fromkeys(FAULTS, 0))
    with multiprocessing.get_context("spawn").Pool() as pool:
        for verdict in pool.imap_unordered(judge, range(first, first + count)):
            tally[verdict.outcome] += 1
            if verdict.outcome in FAULTS:
                print(f"{verdict.outcome}, seed {verdict.seed}: {verdict.account}", flush=True)
    print(", ".join(f"{number:,} {outcome}" for outcome, number in tally.items()))
    return any(tally[fault] for fault in FAULTS)


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3 or not all(map(str.isdigit, sys.argv[1:])):
        sys.exit(__doc__)
    sys.exit(main(*map(int, sys.argv[1:])))
