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
from fwdesign.solver.iterate import Iterate, Problem, Tangent
from fwdesign.solver.monitor import Monitor, Stop
from fwdesign.solver.pool import solve_pool
from fwdesign.solver.pricing import Pricing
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
    pricing: Pricing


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
        self.pricing = first_pool.first_pricing(problem, reader, settings, uniform)
        #: The latest design that is known to factorise.
        self.sound: Iterate | None = None
        #: The latest tangent of a design on a pool, so as not to score them again.
        self.scored: tuple[Iterate, Rows, Tangent] | None = None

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
        problem, pricing, auto = self.problem, self.pricing, self.settings.method == "auto"
        rows = pricing.sample if auto else pricing.pool
        if self.saved:
            iterate = first_pool.resumed(problem, pricing, self.saved, self.settings)
        elif isinstance(self.init, starts.Earlier):
            support = self.reader.pick(self.init.support)
            iterate = first_pool.from_earlier(problem, pricing, self.init, support)
        elif self.init == "kh":
            return self._adopt(starts.khachiyan(problem, pricing.pool))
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
            iterate = starts.blend(iterate, starts.khachiyan(problem, pricing.pool), 0.1)
        return self._adopt(iterate)

    def _alternate(self, iterate: Iterate) -> None:
        pricing, monitor, tol, stalls = self.pricing, self.monitor, self.problem.tol, 0
        blocks = len(self.reader.all_blocks)
        wave = max(WAVE_BLOCKS, blocks // 32) if self.settings.checkpoint else None
        roughly = min(SAMPLE_TOL * max(1, pricing.pool.x.shape[1] / 12) ** 2, 0.5)
        while stalls < 3:
            guiding = pricing.known.outside.unread.any()
            aim = max(tol, roughly) if guiding else tol
            solved = solve_pool(iterate, pricing.pool, aim, self.method, self.settings.eliminate)
            stalls += solved.stalled
            if self.settings.method == "auto" and not guiding and solved.iterate is not iterate:
                self._adopt(solved.iterate)
                solved = tidy(
                    solved, pricing.pool, WorkingSet(monitor.aside(), self.settings.threads)
                )
            iterate, tangent = self._adopt(solved.iterate), solved.tangent
            self.scored = iterate, pricing.pool, tangent
            self._save(iterate)

            scanned = pricing.propose(iterate, tangent, wave)
            if scanned is None:
                return
            self._save(iterate)
            tangent = tangent.joined(scanned.peak)
            monitor.note("pass", iterate, tangent.peak - 1, scanned.rows)
            if scanned.complete and not guiding and iterate.proven_peak(tangent.peak) <= 1 + tol:
                self.scored = iterate, pricing.pool, tangent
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
        tangent = self._tangent(iterate)
        self.monitor.wind_down(cause)
        if cause is not Status.precision_limit:
            self._save(iterate)
        try:
            self.pricing.propose(iterate, tangent)
        except (Stop, KeyboardInterrupt):
            pass  # The outside's older bounds still hold, though they may be infinite.
        tangent = self._tangent(iterate).joined(self.pricing.peak_outside(iterate))
        peak = iterate.proven_peak(tangent.peak)
        self.monitor.note("certificate", iterate, peak - 1, self.reader.present)
        status = Status.optimal if peak <= 1 + self.problem.tol else cause
        return Solution(iterate, peak, status, self.pricing)

    def _tangent(self, iterate: Iterate) -> Tangent:
        pool = self.pricing.pool
        if self.scored is None or self.scored[0] is not iterate or self.scored[1] is not pool:
            self.scored = iterate, pool, iterate.tangent(iterate.metric.score(pool.x))
        return self.scored[2]

    def _adopt(self, iterate: Iterate) -> Iterate:
        iterate.whitening  # noqa: B018  # This raises if M is singular.
        self.monitor.latest = self.sound = iterate
        return iterate

    def _save(self, iterate: Iterate) -> None:
        if self.settings.checkpoint:
            self.settings.checkpoint.write(iterate, self.pricing.known, self.reader.candidates)
