"""Running a task on blocks. The coordinator cannot tell threads from a cluster."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Generic, TypeVar

from fwdesign.passes.candidates import Block
from fwdesign.support import tuning
from fwdesign.support.watching import Abandoned, awaited, observing

Result = TypeVar("Result")


#: Told the number of blocks done, every fraction of a second. It may raise, to abandon the pass.
#: It is told of the last block only when the pass is over.
Watch = Callable[[int], None]


class Task(ABC, Generic[Result]):
    """A pure function of a block, whose results are small and can be merged in any grouping."""

    @property
    def fills_cache(self) -> bool:
        return False

    @abstractmethod
    def __call__(self, block: Any, index: int) -> tuple[Result, Block | None]:
        """Return a result and perhaps some of the rows, to be cached where they are."""

    @abstractmethod
    def merge(self, results: Sequence[Result]) -> Result: ...


#: Runs a task on some parts or blocks, given by their index.
Run = Callable[[Task[Any], Mapping[int, Any]], Any]


class CacheLostError(Exception):
    """A cluster was restarted, so the blocks must be read from the source again."""


class Runner(ABC):
    """Runs tasks, and keeps the rows that they cache."""

    def __init__(self) -> None:
        #: By block. Only `run` knows what they are, but they may be passed to it or deleted.
        self.cache: dict[int, Any] = {}

    @abstractmethod
    def run(self, task: Task[Result], items: Mapping[int, Any], watch: Watch) -> Result:
        """Merge, in order, the task's results on some blocks, whole or cached, given by index.

        Newly cached rows replace the old only if the whole pass succeeds.
        """

    def close(self) -> None:
        self.cache.clear()


class _MergeTree(Generic[Result]):
    """Merges results as they come, in groups that do not depend on the thread count."""

    def __init__(self, task: Task[Result]) -> None:
        self.task = task
        self.levels: list[list[Result]] = []

    def add(self, result: Result, height: int = 0) -> None:
        if height == len(self.levels):
            self.levels.append([])
        level = self.levels[height]
        level.append(result)
        if len(level) == tuning.FAN_IN:
            self.levels[height] = []
            self.add(self.task.merge(level), height + 1)

    def merged(self) -> Result:
        return self.task.merge([result for level in reversed(self.levels) for result in level])


class ThreadRunner(Runner):
    def __init__(self, threads: int) -> None:
        super().__init__()
        self.threads = threads
        self.executor: ThreadPoolExecutor | None = None

    def run(self, task: Task[Result], items: Mapping[int, Any], watch: Watch) -> Result:
        indices = list(items)
        kept = {}
        tree = _MergeTree(task)
        outcomes = self._in_order(lambda index: task(items[index], index), indices, watch)
        for index, (result, rows) in zip(indices, outcomes, strict=True):
            if rows is not None:
                kept[index] = rows
            tree.add(result)
        merged = tree.merged()
        self.cache.update(kept)
        watch(len(indices))
        return merged

    def _in_order(
        self, work: Callable[[int], Result], indices: Sequence[int], watch: Watch
    ) -> Iterator[Result]:
        """A block whose loops are `watched` can be left in the middle, on any thread."""
        if self.threads == 1 or len(indices) == 1:
            for done, index in enumerate(indices):
                watch(done)
                yield _interruptibly(partial(watch, done), work, index)
            return
        executor = self.executor = self.executor or ThreadPoolExecutor(self.threads, "fwdesign")
        abandoned = Abandoned()

        def submit(index: int) -> Future[Result]:
            return executor.submit(_interruptibly, abandoned.check, work, index)

        ahead = tuning.QUEUED_PER_THREAD * self.threads
        queue: deque[Future[Result]] = deque()
        try:
            queue.extend(map(submit, indices[:ahead]))
            for done in range(len(indices)):
                watch(done)
                result = awaited(queue.popleft(), partial(watch, done))
                if done + ahead < len(indices):
                    queue.append(submit(indices[done + ahead]))
                yield result
        finally:
            abandoned.set()
            for future in queue:
                future.cancel()

    def close(self) -> None:
        super().close()
        if self.executor is not None:
            self.executor.shutdown(wait=False, cancel_futures=True)


def _interruptibly(check: Callable[[], None], work: Callable[[int], Result], index: int) -> Result:
    with observing(lambda *_: check()):
        return work(index)
