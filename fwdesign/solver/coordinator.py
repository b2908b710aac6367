"""The one outer loop, for memory, files and clusters alike.

It solves the problem on a *pool* of rows, scans the candidates for rows that the result neglects,
and repeats until none is left. The method decides only how the pool is solved. Candidates that are
few, or in memory under one of the paper's methods, are their own pool and need no scan.
"""

from dataclasses import replace
from typing import NamedTuple

from fwdesign.numerics.whitening import SingularError
from fwdesign.passes.reader import Reader
from fwdesign.solver import first_pool, starts
from fwdesign.solver.iterate import Iterate, Problem, Standing
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.pricing import Census
from fwdesign.solver.settings import Settings
from fwdesign.solver.steps.methods import AwaySteps, BestSteps, Method, Multiplicative, PlainSteps
from fwdesign.solver.steps.working_set import WorkingSet
from fwdesign.solver.tidy import tidy
from fwdesign.support.arrays import Rows
from fwdesign.support.errors import InputError
from fwdesign.support.history import Status

METHODS: dict[str, type[Method]] = {
    "auto": WorkingSet,
    "fw": PlainSteps,
    "away": AwaySteps,
    "best": BestSteps,
    "multiplicative": Multiplicative,
}

#: The sample's optimum only guides the first pass, so this is close enough for 12 regressors.
#: With more, it is a rougher guide and a dearer one.
SAMPLE_TOL = 1e-2
#: With a checkpoint, a pass is saved in waves of at least this many blocks.
WAVE_BLOCKS = 64


class Solution(NamedTuple):
    iterate: Iterate
    peak: float  # proven over every row, so that efficiency >= 1 / peak
    status: Status
    census: Census


class Coordinator:
    def __init__(
        self, problem: Problem, reader: Reader, settings: Settings, monitor: Monitor
    ) -> None:
        self.problem, self.reader, self.settings, self.monitor = problem, reader, settings, monitor
        self.method = METHODS[settings.method](monitor, settings.threads)
        self.method.check(problem)
        self.saved = settings.checkpoint and settings.checkpoint.read(reader.candidates)
        self.init = first_pool.choose_start(problem, reader, settings)
        uniform = self.init == "kh" or settings.method == "multiplicative"
        self.census = first_pool.first_census(problem, reader, settings, uniform)
        #: The latest design that is known to factorise.
        self.sound: Iterate | None = None
        #: The latest standing of a design on a pool, so as not to score them again.
        self.scored: tuple[Iterate, Rows, Standing] | None = None

    def solve(self) -> Solution:
        first = self._attempt()
        if first.status is not Status.precision_limit or self.settings.method != "auto":
            return first
        guarded = self.problem.criterion.with_barrier(first.iterate.expansion)
        if guarded is None:
            return first
        self.problem, self.saved, self.init = replace(self.problem, criterion=guarded), None, "mv"
        self.monitor.records.pop()  # Only the last record is a certificate.
        second = self._attempt()
        if second.peak <= first.peak:
            return second
        self.monitor.records.pop()
        self.monitor.note("certificate", first.iterate, first.peak - 1, self.reader.present)
        return first

    def _attempt(self) -> Solution:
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

    def _start(self) -> Iterate:
        problem, census, auto = self.problem, self.census, self.settings.method == "auto"
        rows = census.sample if auto else census.pool
        if self.saved:
            iterate = first_pool.resumed(problem, census, self.saved, self.settings)
        elif isinstance(self.init, starts.Earlier):
            support = self.reader.pick(self.init.support)
            iterate = first_pool.from_earlier(problem, census, self.init, support)
        elif self.init == "kh":
            return self._adopt(starts.khachiyan(problem, census.pool))
        else:
            iterate = starts.kumar_yildirim(problem, rows)
            self._adopt(starts.spread_out(iterate, rows))
            if self.init == "mv" and problem.fixed is None:
                method = (WorkingSet if auto else AwaySteps)(
                    self.monitor.aside(), self.settings.threads
                )
                iterate = starts.minimum_volume(iterate, rows, method)
            iterate = starts.spread_out(iterate, rows)
        if self.settings.method == "multiplicative":  # It cannot raise a weight from zero.
            iterate = starts.blend(iterate, starts.khachiyan(problem, census.pool), 0.1)
        return self._adopt(iterate)

    def _alternate(self, iterate: Iterate) -> None:
        census, monitor, tol, stalls = self.census, self.monitor, self.problem.tol, 0
        blocks = len(self.reader.all_blocks)
        wave = max(WAVE_BLOCKS, blocks // 32) if self.settings.checkpoint else None
        roughly = min(SAMPLE_TOL * max(1, census.pool.x.shape[1] / 12) ** 2, 0.5)
        while stalls < 3:
            guiding = census.known.ledger.unread.any()
            aim = max(tol, roughly) if guiding else tol
            solved = solve_pool(iterate, census.pool, aim, self.method, self.settings.eliminate)
            stalls += solved.stalled
            if self.settings.method == "auto" and not guiding and solved.iterate is not iterate:
                self._adopt(solved.iterate)
                solved = tidy(
                    solved, census.pool, WorkingSet(monitor.aside(), self.settings.threads)
                )
            iterate, standing = self._adopt(solved.iterate), solved.standing
            self.scored = iterate, census.pool, standing
            self._save(iterate)

            scanned = census.survey(iterate, standing, wave)
            if scanned is None:
                return
            self._save(iterate)
            standing = standing.joined(scanned.peak)
            monitor.note("pass", iterate, standing.peak - 1, scanned.rows)
            if scanned.complete and not guiding and iterate.proven_peak(standing.peak) <= 1 + tol:
                self.scored = iterate, census.pool, standing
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
        if not iterate.problem.criterion.certifies:
            iterate = iterate.under(self.problem.criterion)
        standing = self._standing(iterate)
        self.monitor.wind_down(cause)
        if cause is not Status.precision_limit:
            self._save(iterate)
        try:
            self.census.survey(iterate, standing)
        except (Stop, KeyboardInterrupt):
            pass  # The ledger's older bounds still hold, though they may be infinite.
        standing = self._standing(iterate).joined(self.census.peak_outside(iterate))
        peak = iterate.proven_peak(standing.peak)
        self.monitor.note("certificate", iterate, peak - 1, self.reader.present)
        status = Status.optimal if peak <= 1 + self.problem.tol else cause
        return Solution(iterate, peak, status, self.census)

    def _standing(self, iterate: Iterate) -> Standing:
        pool = self.census.pool
        if self.scored is None or self.scored[0] is not iterate or self.scored[1] is not pool:
            self.scored = iterate, pool, iterate.standing(iterate.metric.score(pool.x))
        return self.scored[2]

    def _adopt(self, iterate: Iterate) -> Iterate:
        iterate.whitening  # noqa: B018  # This raises if M is singular.
        self.monitor.latest = self.sound = iterate
        return iterate

    def _save(self, iterate: Iterate) -> None:
        if self.settings.checkpoint:
            self.settings.checkpoint.write(iterate, self.census.known, self.reader.candidates)
