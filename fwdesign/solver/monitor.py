"""Limits, history and callbacks: everything about a solve that is not mathematics."""

import math
from collections.abc import Callable, Sequence

from fwdesign.kernels.jit import clock
from fwdesign.solver.iterate import Iterate
from fwdesign.support.history import Record, Status
from fwdesign.support.progress import Progress, how_far
from fwdesign.support.watching import OutOfTimeError

#: Seconds that a pass may run on, after a time limit or Ctrl-C, to bound the design in hand.
GRACE = 1.0
#: Seconds of reading allowed past the time limit, in all, while stopping would leave no result.
#: Small inputs need far less, and so give a design under any limit.
OVERTIME = 2.0


class Stop(Exception):  # noqa: N818  # Stopping early is an outcome, not an error.
    def __init__(self, status: Status) -> None:
        self.status = status


class Monitor:
    """Hears of every step, keeps the latest design, and raises `Stop` when a limit is met."""

    def __init__(
        self,
        progress: Progress,
        max_iter: int | None = None,
        max_time: float | None = None,
        callback: Callable[[Record], object] | None = None,
    ) -> None:
        self.progress = progress
        self.max_iter = math.inf if max_iter is None else max_iter
        self.callback = callback
        self.began = clock()
        self.time_limit = self.began + (math.inf if max_time is None else max_time)
        self.deadline = self.time_limit  # unless `wind_down` moves it
        #: Infinite if a design is of no use until a pass has bounded it.
        self.grace = GRACE
        self.overtime = OVERTIME  # that is left
        self.last_seen: float | None = None  # when a pass that is under way last reported
        self.finishing = False
        self.records: list[Record] = []
        self.first: Iterate | None = None  # a start that is known to factorise
        self.latest: Iterate | None = None
        self.iterations = 0
        self.rows_in = 0  # of the pool, and not yet eliminated
        self.steps = [0, 0, 0, 0]  # add, decrease, drop, Newton

    def allowance(self, steps: int) -> int:
        """How many of these steps may be taken now: at least one, or else this raises."""
        self.check_time()
        if self.iterations >= self.max_iter:
            raise Stop(Status.iteration_limit)
        return int(min(steps, self.max_iter - self.iterations))

    @property
    def is_out_of_time(self) -> bool:
        return clock() >= self.deadline

    def check_time(self) -> None:
        if self.is_out_of_time:
            raise Stop(Status.time_limit)

    def count(self, iterations: int, steps: Sequence[int] = (0, 0, 0, 0)) -> None:
        self.iterations += iterations
        self.steps = [total + int(more) for total, more in zip(self.steps, steps, strict=True)]

    def note(
        self,
        stage: str,
        iterate: Iterate,
        gap: float,
        rows: int | None = None,
        log_value: float | None = None,
    ) -> None:
        """Give `log_value` if it is known, to spare a factorisation."""
        self.latest = iterate
        value = math.exp(iterate.true_log_value if log_value is None else log_value)
        seconds, size = clock() - self.began, len(iterate.support)
        state = (
            stage,
            value * iterate.problem.per_run(iterate.weights),
            float(gap),
            self.rows_in if rows is None else rows,
            size,
        )
        record = Record(self.iterations, seconds, *state, *self.steps)
        if self.records and self.records[-1].stage == "certificate":
            self.records.pop()  # That attempt was not the last.
        self.records.append(record)
        self.progress.show_record(record)
        if self.callback is not None and self.callback(record) is True and stage != "certificate":
            raise Stop(Status.interrupted)

    def observe_pass(self, activity: str, done: int, total: int | None) -> None:
        """Past the limit, raise `Stop` if there is a design to return, or else `OutOfTimeError`."""
        self.progress.show_pass(activity, done, total)
        now = clock()
        if self.last_seen is not None:
            self.overtime -= max(0.0, now - max(self.last_seen, self.deadline))
        self.last_seen = None
        if done == total:
            return
        if self.finishing or self.latest is None or math.isinf(self.grace):
            if self.overtime < 0:
                raise self._out_of_time(f"{activity} ({how_far(done, total)})")
        elif now >= self.deadline + self.grace:
            raise Stop(Status.time_limit)
        self.last_seen = now

    def _out_of_time(self, doing: str) -> Exception:
        if not self.finishing and any(record.stage == "pass" for record in self.records):
            return Stop(Status.time_limit)  # That pass bounded every row.
        if self.deadline < self.time_limit:
            return Stop(Status.interrupted)
        return OutOfTimeError(
            f"The time limit ran out while {doing}, before there was a result. "
            "Raise max_time (--max-time), or give fewer rows."
        )

    def wind_down(self, status: Status) -> None:
        """Set the deadline for the pass that bounds a design which was cut short."""
        if status is Status.interrupted:
            self.deadline = clock()
        elif status is Status.time_limit and self.records and self.records[-1].stage != "pass":
            self.deadline = max(self.deadline, clock() - GRACE / 2)

    def lift_deadline(self) -> None:
        """Let what remains, such as fetching the support's columns, take as long as all so far."""
        self.finishing, self.deadline = True, self.time_limit
        self.overtime = max(OVERTIME, clock() - self.began)

    def aside(self, at_least: float = -math.inf) -> "Monitor":
        """A monitor for starting and tidying, whose steps use time but are not iterations."""
        return Monitor(self.progress, max_time=max(self.deadline - clock(), at_least))
