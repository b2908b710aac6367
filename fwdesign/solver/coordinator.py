"""The one outer loop, for memory, files and clusters alike.

It solves the problem on a *pool* of rows, scans the candidates for rows that the result neglects,
and repeats until none is left. The method decides only how the pool is solved. Candidates that are
few, or in memory under one of the paper's methods, are their own pool and need no scan.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwdesign.arrays import Indices, Rows
from fwdesign.errors import InputError
from fwdesign.history import Status
from fwdesign.numerics.rank import dependences, spanning_rows
from fwdesign.numerics.whitening import SingularError
from fwdesign.passes.reader import Reader
from fwdesign.solver import starts
from fwdesign.solver.census import Census, Known
from fwdesign.solver.checkpoint import Checkpoint, Saved
from fwdesign.solver.estimability import check_shape, with_full_rank
from fwdesign.solver.iterate import Iterate, Problem
from fwdesign.solver.ledger import Ledger
from fwdesign.solver.methods import METHODS, AwaySteps, WorkingSet
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.tidy import tidy

#: A pass adds at most this many rows to the pool, and at most this many matrix entries.
POOL_ROWS, POOL_ENTRIES = 1 << 15, 1 << 21
#: The sample's optimum only guides the first pass, so this is close enough.
SAMPLE_TOL = 1e-2
#: With a checkpoint, a pass is saved in waves of at least this many blocks.
WAVE_BLOCKS = 64


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    init: str | starts.Earlier | None = None
    eliminate: bool = True
    seed: int = 0
    threads: int = 1
    memory_limit: int = 0
    checkpoint: Checkpoint | None = None


class Solution(NamedTuple):
    iterate: Iterate
    peak: float  # proven to bound the score of every row, so that efficiency >= 1 / peak
    status: Status


class Coordinator:
    def __init__(
        self, problem: Problem, reader: Reader, settings: Settings, monitor: Monitor
    ) -> None:
        check_shape(reader.candidates)
        self.problem, self.reader, self.settings, self.monitor = problem, reader, settings, monitor
        self.method = METHODS[settings.method](monitor, settings.threads)
        self.m, self.n = reader.candidates.count, len(reader.candidates.names)
        self.saved = settings.checkpoint and settings.checkpoint.read(reader.candidates)
        self.init = self._choose_start()
        self.census = self._first_pool()
        #: The latest design that is known to factorise, and its pool's peak if that is known.
        self.sound: Iterate | None = None
        self.scored: tuple[Iterate, Rows, float] | None = None

    def solve(self) -> Solution:
        try:
            self._alternate(self._start())
            cause = Status.precision_limit  # of falling short, if the certificate finds that
        except Stop as stop:
            cause = stop.status
        except KeyboardInterrupt:
            if self.sound is None:
                raise
            cause = Status.interrupted
        except SingularError:
            cause = Status.precision_limit
        return self._certify(cause)

    def _alternate(self, iterate: Iterate) -> None:
        census, monitor, stalls = self.census, self.monitor, 0
        blocks = len(self.reader.all_blocks)
        wave = max(WAVE_BLOCKS, blocks // 32) if self.settings.checkpoint else None
        while stalls < 3:
            guiding = census.known.ledger.unread.any()
            tol = max(self.problem.tol, SAMPLE_TOL) if guiding else self.problem.tol
            solved = solve_pool(iterate, census.pool, tol, self.method, self.settings.eliminate)
            stalls += solved.stalled
            if (
                isinstance(self.method, WorkingSet)
                and not guiding
                and solved.iterate is not iterate
            ):
                self._adopt(solved.iterate)
                solved = tidy(solved, census.pool, WorkingSet(monitor.aside(), 1))
            iterate = self._adopt(solved.iterate)
            self.scored = iterate, census.pool, solved.scores.peak

            self._save(iterate)
            scanned = census.survey(iterate, solved.scores.peak, wave)
            if scanned is None:
                return
            self._save(iterate)
            monitor.note("pass", iterate, iterate.log_value, scanned.peak - 1, scanned.rows)
            certified = (
                scanned.complete and iterate.proven_peak(scanned.peak) <= 1 + self.problem.tol
            )
            if certified and not guiding:
                self.scored = iterate, census.pool, scanned.peak
                return

    def _certify(self, cause: Status) -> Solution:
        """Bound every row's score from a fresh factorisation of the final weights."""
        if self.sound is None:
            raise InputError(
                "The candidates are too close to linearly dependent for float64, or a few rows "
                "dwarf all the others. Centre and scale the columns, and look for outliers."
            )
        try:
            iterate = self._adopt(self.monitor.latest or self.sound)
        except SingularError:
            iterate = self.sound
        peak = self._pool_peak(iterate)
        self.monitor.wind_down(cause)
        if cause is not Status.precision_limit:
            self._save(iterate)
        try:
            self.census.survey(iterate, peak)
        except (Stop, KeyboardInterrupt):
            pass  # The ledger's older bounds still hold, though they may be infinite.
        peak = iterate.proven_peak(max(self._pool_peak(iterate), self.census.peak_outside(iterate)))
        self.monitor.note("certificate", iterate, iterate.log_value, peak - 1, self.m)
        return Solution(iterate, peak, Status.optimal if peak <= 1 + self.problem.tol else cause)

    def _save(self, iterate: Iterate) -> None:
        if self.settings.checkpoint:
            self.settings.checkpoint.write(iterate, self.census.known, self.reader.candidates)

    def _adopt(self, iterate: Iterate) -> Iterate:
        iterate.whitening  # noqa: B018  # This raises if M is singular.
        self.monitor.latest = self.sound = iterate
        return iterate

    def _pool_peak(self, iterate: Iterate) -> float:
        pool = self.census.pool
        if self.scored is None or self.scored[0] is not iterate or self.scored[1] is not pool:
            self.scored = iterate, pool, iterate.metric.score(pool.x).peak
        return self.scored[2]

    def _choose_start(self) -> str | starts.Earlier:
        method, init = self.settings.method, self.settings.init
        if init is not None:
            return init
        # So few rows may all be support points, and a uniform start keeps any symmetry they have.
        few = method == "auto" and self.m <= min(self.n * (self.n + 1) // 2, WorkingSet.SMALL)
        return "kh" if few or method == "multiplicative" else "mv"

    def _first_pool(self) -> Census:
        """Take all the rows, or a sample that spans them."""
        reader, candidates, settings = self.reader, self.reader.candidates, self.settings
        capacity = max(min(POOL_ROWS, POOL_ENTRIES // self.n), 2 * self.n)
        sample_size = max(capacity // 4, 2 * self.n)
        # Reading is dear enough that a streamed input is best taken whole, if the pool can hold it.
        few = self.m <= (
            capacity if candidates.in_memory else max(capacity, POOL_ENTRIES // self.n)
        )
        whole = few or self._needs_every_row()
        if whole:
            pool = reader.everything()
            sample = pool.take(np.arange(0, len(pool), max(1, len(pool) // sample_size)))
            sample = with_full_rank(sample, lambda: pool.take(spanning_rows(pool.x)), candidates)
        else:
            sample = reader.sample(sample_size, settings.seed)
            pool = sample = with_full_rank(sample, reader.spanning, candidates)
        known = Known(pool, Ledger(np.full(len(reader.all_blocks), not whole)))
        return Census(reader, known, sample, capacity, settings.eliminate, settings.memory_limit)

    def _needs_every_row(self) -> bool:
        method, in_memory = self.settings.method, self.reader.candidates.in_memory
        if self.init != "kh" and method != "multiplicative":
            return in_memory and method != "auto"
        needed = 8 * self.m * (self.n + 1)
        if not in_memory and needed > self.settings.memory_limit:
            what = "The multiplicative method" if method == "multiplicative" else "The start 'kh'"
            raise InputError(
                f"{what} puts a weight on each of the {self.m:,} rows, so all must be held at "
                f"once: {needed / 1e6:,.0f} MB, which is more than the memory limit. Raise the "
                "limit, or use a Frank-Wolfe method with the start 'ky' or 'mv'."
            )
        return True

    def _start(self) -> Iterate:
        problem, census, auto = self.problem, self.census, self.settings.method == "auto"
        rows = census.sample if auto else census.pool
        if self.saved:
            return self._adopt(self._resume(self.saved))
        if self.init == "kh":
            return self._adopt(starts.khachiyan(problem, census.pool))
        if isinstance(self.init, starts.Earlier):
            iterate = self._from_earlier(self.init, self.reader.pick(self._within(self.init)))
        else:
            iterate = self._adopt(starts.kumar_yildirim(problem, rows))
        if self.init == "mv":
            method = (WorkingSet if auto else AwaySteps)(
                self.monitor.aside(), self.settings.threads
            )
            iterate = starts.minimum_volume(iterate, rows, method)
        if self.settings.method == "multiplicative":  # It cannot raise a weight from zero.
            iterate = starts.blend(iterate, starts.khachiyan(problem, census.pool), 0.1)
        return self._adopt(iterate)

    def _within(self, earlier: starts.Earlier) -> Indices:
        if earlier.support[-1] >= self.m:
            raise InputError(
                f"The starting design uses row {earlier.support[-1]}, but the candidates have "
                f"only {self.m:,} rows. It belongs to other data."
            )
        return earlier.support

    def _resume(self, saved: Saved) -> Iterate:
        census, support = self.census, saved.support
        if saved.known is not None:
            census.known = Known(Rows.union([saved.known.pool, census.sample]), saved.known.ledger)
        elif not np.array_equal(self.reader.pick(support.numbers).x, support.x):
            assert self.settings.checkpoint
            raise self.settings.checkpoint.refusal("belongs to other data: the rows differ")
        return self._from_earlier(saved.design, support)

    def _from_earlier(self, earlier: starts.Earlier, support: Rows) -> Iterate:
        census = self.census
        if len(census.pool) < self.m:
            census.known = Known(Rows.union([census.pool, support]), census.known.ledger)
        iterate = self.problem.at(support, earlier.weights)
        if dependences(support.x, self.reader.candidates.precision):  # It suited a smaller model.
            return starts.blend(iterate, starts.kumar_yildirim(self.problem, census.sample), 0.5)
        return iterate
