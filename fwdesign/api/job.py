"""What every public function sets up: it opens the source, fits the model and makes a reader."""

import copy
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from fwdesign.api.inputs import Where, _filtered
from fwdesign.api.keywords import Common
from fwdesign.kernels.jit import default_threads, on_compile
from fwdesign.models.fitted import Context, Fitted
from fwdesign.models.model import Model
from fwdesign.models.runs.made import Runs
from fwdesign.models.scenarios import Scenarios
from fwdesign.numerics.blas import serial_blas
from fwdesign.numerics.products import sharing
from fwdesign.passes.candidates import Candidates
from fwdesign.passes.reader import Reader
from fwdesign.passes.runner import Run, Runner, Task, ThreadRunner
from fwdesign.solver.monitor import Monitor
from fwdesign.solver.problem import Problem
from fwdesign.solver.settings import Settings
from fwdesign.sources.choices import Choices
from fwdesign.sources.faults import SKIP_ADVICE
from fwdesign.sources.lakes.paths import Found, find_table
from fwdesign.sources.matrix import NOT_A_TABLE
from fwdesign.sources.opening import as_paths, computed, is_lazy, open_input
from fwdesign.sources.source import Source
from fwdesign.support import options
from fwdesign.support.arrays import Floats
from fwdesign.support.errors import InputError
from fwdesign.support.files import check_writable, writable_file
from fwdesign.support.history import Record
from fwdesign.support.options import Input, Path
from fwdesign.support.progress import Progress
from fwdesign.support.remote.urls import is_url, shown
from fwdesign.support.watching import observing

if TYPE_CHECKING:
    from fwdesign.cluster.frames import Uses

#: What a solve is for: its own design, an exact design's bound, or one scenario's optimum.
Purpose = Literal["design", "relaxation", "scenario"]

MEMORY_LIMIT = 256_000_000
#: Blocks of a store are read on at least this many threads, since most of those are waiting.
REMOTE_THREADS = 8
COMPILING = "Compiling the kernels for this machine. It takes some seconds, and happens only once."
SCANNED_HERE = "The input is in memory, so it was scanned here and not on the cluster."


class Job:
    """The candidates, ready to be read. Leaving `stack` releases all that it holds."""

    def __init__(
        self,
        given: Input,
        common: Common,
        monitor: Monitor,
        stack: ExitStack,
        earlier: Sequence[Input],
        prior: Any,
        also_read: Sequence[str],
    ) -> None:
        self.common, self.monitor, self.stack = common, monitor, stack
        self.settings = _settings(common)
        #: The criterion and the prior under another job's scenarios, once a problem is posed.
        self.restate: Callable[[Job], Problem] | None = None
        #: The runs already made, once a problem is posed.
        self.earlier: Runs | None = None
        #: The highest number that one of their blocks or choice sets has. New ones go on from it.
        self.last_label = 0
        #: What else the user asked for, as names and words, for a result to repeat.
        self.stated: list[tuple[str, str]] = []
        self.model = model = Model.of(common, given)
        if isinstance(given, Choices):
            given = given.profiles

        where = common.get("where")
        uses = partial(model.columns_used, where, also_read)
        source, runner = self._open_candidates(given, uses, where)
        source.require_one_table()
        openers = [partial(self._open_earlier, runs, source, runner) for runs in earlier]
        self.fitted = model.fit(source, self.running_on(runner), Context(openers, prior, also_read))
        self.reader = self._reader(self.fitted.candidates(), runner)
        is_counted = not (self.fitted.skip_missing or self.fitted.has_several_lines)
        if source.admitted is not None and is_counted:
            self.reader.present = source.admitted
        if self.fitted.scenarios is not None:
            self.reader.candidates.notes += self.fitted.scenarios.notes
        if common.get("client") is not None and source.in_memory:
            self.reader.candidates.notes += (SCANNED_HERE,)

    def read_instead(self, candidates: Candidates, present: int | None = None) -> None:
        """From here on, read candidates that are derived from the present ones."""
        before = self.reader
        self.reader = Reader(candidates, before.runner, before.observer)
        self.reader.present = before.present if present is None else present
        self.reader.rows_read = before.rows_read

    def require_single_lines(self, what: str) -> None:
        if self.fitted.has_several_lines:
            raise InputError(
                f"{what} not supported for candidates of several rows, as an array of three "
                "dimensions, group= (--group) or choices (--choices) gives."
            )

    @property
    def scenarios(self) -> Scenarios:
        """Of a model that has a guess."""
        assert self.fitted.scenarios is not None
        return self.fitted.scenarios

    def under(self, scenarios: Scenarios) -> "Job":
        """The same source at other values of the parameters, with no limits or omissions."""
        return self.modelled_by(self.fitted.under(scenarios))

    def modelled_by(self, fitted: Fitted) -> "Job":
        """The same source under another model, with no limits or omissions."""
        other = copy.copy(self)
        other.fitted, other.reader = fitted, self._reader(fitted.candidates(), self.reader.runner)
        return other

    def unweighted(self) -> Reader:
        """The candidates' regressors, before any precision or family weights them."""
        if self.fitted.weighting is None:
            return self.reader
        return self._reader(self.fitted.unweighted(), self.reader.runner)

    @contextmanager
    def other_rows(self, given: Input, role: str, weighted: bool = True) -> Iterator[Reader]:
        """Other rows under the same model, such as runs already made. Errors name their role."""
        with blaming(role):
            source, runner = self._open(given)
            rows = self.fitted.candidates_of(source, self.running_on(runner), weighted)
            yield self._reader(rows, runner)

    def regressors_of(self, rows: Input, role: str) -> Floats:
        with self.other_rows(rows, role) as reader:
            if reader.present == 0:
                raise InputError("there are no rows.")
            return reader.everything().x

    def _reader(self, candidates: Candidates, runner: Runner) -> Reader:
        return Reader(candidates, runner, self.monitor.observe_pass)

    def _open_candidates(self, given: Input, uses: "Uses", where: Where) -> tuple[Source, Runner]:
        if where is None:
            return self._open(given, uses)

        from fwdesign.models.filters.selecting import filtered
        from fwdesign.sources.grids import Grid

        if isinstance(given, Grid):
            return self._open(_filtered(given, where))
        source, runner = self._open(given, uses)
        if source.rows_each is not None:
            raise InputError(f"where= is not supported here. {NOT_A_TABLE}")
        return filtered(source, where, self.running_on(runner)), runner

    def _open(self, given: Input, uses: "Uses | None" = None) -> tuple[Source, Runner]:
        if not is_lazy(given):
            source = open_input(given)
            return source, self._runner(not source.in_memory, lazy=False, remote=source.remote)

        from fwdesign.cluster.collections import open_collection

        runner = self._runner(streamed=True, lazy=True)
        return open_collection(given, self.running_on(runner), uses), runner

    def _open_earlier(self, given: Input, candidates: Source, on: Runner) -> tuple[Source, Run]:
        from fwdesign.models.runs.run_sheets import SheetReader

        with blaming("the existing runs"):
            sheet, runner = self._open(computed(given))
            runs = SheetReader(candidates, self.running_on(on)).with_labels_restored(sheet)
        return runs, self.running_on(runner)

    def _runner(self, streamed: bool, lazy: bool, remote: bool = False) -> Runner:
        threads = self.settings.threads
        if remote and self.common.get("threads") is None:
            threads = max(threads, REMOTE_THREADS)
        runner = _choose_runner(self.common.get("client"), threads, streamed, lazy)
        return self.stack.enter_context(closing(runner))

    def running_on(self, runner: Runner) -> Run:
        """How a source or a model runs its tasks, before there is a `Reader`."""

        def run(task: Task[Any], items: Mapping[int, Any]) -> Any:
            observe = self.monitor.observe_pass
            return runner.run(
                task, items, lambda done: observe("opening the input", done, len(items))
            )

        return run


def _choose_runner(client: Any, threads: int, streamed: bool, lazy: bool) -> Runner:
    """The client given, else the current one, else threads. Data in memory stays there."""
    if client is not None or (streamed and "dask" in sys.modules):
        from fwdesign.cluster.connect import choose_client

        client = choose_client(client)
    if not streamed or (client is None and not lazy):
        return ThreadRunner(threads)

    from fwdesign.cluster.runner import ClusterRunner, LocalGraphRunner

    return LocalGraphRunner(threads) if client is None else ClusterRunner(client)


def _settings(common: Common) -> Settings:
    seed = options.whole_number("seed", common.get("seed", 0), 0)
    threads, limit = common.get("threads"), common.get("memory_limit")
    threads = default_threads() if threads is None else options.whole_number("threads", threads, 1)
    limit = MEMORY_LIMIT if limit is None else options.byte_count("memory_limit", limit)
    return Settings(seed=seed, threads=threads, memory_limit=limit)


@contextmanager
def blaming(role: str) -> Iterator[None]:
    """Say which input an error is in. No row is ever skipped in any but the candidates."""
    try:
        yield
    except InputError as error:
        message = str(error).replace(SKIP_ADVICE, "Fill it in, or delete the row.")
        raise type(error)(f"In {role}: {message}") from None


@contextmanager
def open_job(
    given: Input,
    common: Common,
    max_iter: int | None = None,
    callback: Callable[[Record], object] | None = None,
    *,
    earlier: Sequence[Input] = (),
    prior: Any = None,
    also_read: Sequence[str] = (),
) -> Iterator[Job]:
    """`earlier` tables of runs, and a `prior`, may need columns that the candidates do not.

    `also_read` holds the columns and expressions that passes will read besides the model's.
    """
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one record, not {callback!r}.")
    if max_iter is not None:
        max_iter = options.whole_number("max_iter", max_iter, 0)
    visible = options.flag("progress", common.get("progress", False))
    with ExitStack() as stack:
        line = stack.enter_context(closing(Progress(visible)))
        if visible:
            stack.enter_context(on_compile(lambda: line.say(COMPILING)))
        stack.enter_context(serial_blas())
        monitor = Monitor(line, max_iter, options.seconds(common.get("max_time")), callback)
        stack.enter_context(observing(monitor.observe_pass))
        job = Job(given, common, monitor, stack, earlier, prior, also_read)
        stack.enter_context(sharing(job.settings.threads))
        yield job
        job.reader.candidates.verify_unchanged()


def check_output(output: Path, given: Input) -> None:
    """Refuse an output file before the solve rather than after it."""
    check_writable(options.path("output", output))
    paths = as_paths(given.profiles if isinstance(given, Choices) else given)
    if paths is None or not (is_url(output) or writable_file(output).exists()):
        return
    found = find_table(paths)
    if isinstance(found, Found) and any(file.is_at(output) for file in found.files):
        raise InputError(f"The output {shown(output)!r} is also an input. Choose another name.")
