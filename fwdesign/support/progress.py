"""One line of progress on standard error, for work that lasts long enough to need it."""

import math
import sys
import time
from typing import Any

from fwdesign.support.history import Record

#: Seconds before the line first appears, and between its updates.
DELAY, INTERVAL = 0.5, 0.1
#: Decimal places in a bound.
PLACES = 5


def how_far(done: int, total: int | None) -> str:
    return f"{done:,} done" if total is None else f"{done:,} of {total:,} done"


class Progress:
    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.began = time.monotonic()
        self.due = self.began + DELAY
        self.line: Any = None
        #: The larger task, such as one scenario's solve, of which what is shown is a part.
        self.within = ""

    def show_record(self, record: Record) -> None:
        if self._is_due():
            self._show(
                f"iteration {record.iteration:,}: gap {record.gap:.1e} on {record.rows:,} rows, "
                f"support {record.support_size:,}"
            )

    def show_pass(self, activity: str, done: int, total: int | None) -> None:
        if self._is_due():
            self._show(f"{activity}: {how_far(done, total)}")

    def show_search(self, bound: float) -> None:
        if self._is_due():
            rounded_down = math.floor(bound * 10**PLACES) / 10**PLACES
            self._show(f"exchanging runs: efficiency at least {rounded_down:.{PLACES}f}")

    def say(self, message: str) -> None:
        if self.line is not None:
            self.line.clear()
        print(message, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.line is not None:
            self.line.close()

    def _is_due(self) -> bool:
        return self.enabled and time.monotonic() >= self.due

    def _show(self, text: str) -> None:
        if self.line is None:
            from tqdm import tqdm

            self.line = tqdm(bar_format="{desc}", leave=False, file=sys.stderr, dynamic_ncols=True)
        now = time.monotonic()
        self.line.set_description_str(f"[{now - self.began:.0f} s] {self.within}{text}")
        self.due = now + INTERVAL
