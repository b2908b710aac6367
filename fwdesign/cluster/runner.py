"""Runners for a `distributed` cluster, and for Dask collections on local threads."""

import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import dask.threaded
from dask._task_spec import DataNode
from dask.local import get_sync
from dask.utils import parse_timedelta
from distributed import KilledWorker

from fwdesign.cluster import connect
from fwdesign.cluster.graph import CHANGED, LacksColumnsError, Merged, Plan, plan
from fwdesign.cluster.lowering import Lower, Lowered, persisted_parts
from fwdesign.cluster.payload import UNFIT
from fwdesign.passes.fetch import Lookup
from fwdesign.passes.runner import CacheLostError, Result, Runner, Task, ThreadRunner, Watch
from fwdesign.sources.deferred import Deferred
from fwdesign.support.errors import ClusterError, InputError
from fwdesign.support.watching import POLL, Abandoned, awaited

#: How often a pass is begun again after the cluster has forgotten it.
RESTARTS = 3
#: Seconds between counts of the workers, during a pass.
COUNTING_INTERVAL = 1.0
#: Seconds to wait for the scheduler to release our results, and between asking it.
RELEASE_TIME, RELEASE_POLL = 1.0, 0.005


class GraphRunner(Runner):
    def __init__(self) -> None:
        super().__init__()
        #: By the chunk's key, since empty chunks are not numbered among the blocks.
        self.checksums: dict[Any, int] = {}
        #: The kinds of task that need more columns than the model does.
        self.wide_tasks: set[type] = {Lookup}

    def run(self, task: Task[Result], items: Mapping[int, Any], watch: Watch) -> Result:
        def before_the_end(done: int) -> None:
            watch(min(done, len(items) - 1))

        watch(0)
        result: Any
        if isinstance(task, Lower):
            result = self.lower(task, items[0], partial(watch, 0))
        else:
            result, checksums = self._with_its_columns(task, items, before_the_end)
            for index, checksum in checksums.items():
                if self.checksums.setdefault(items[index].key, checksum) != checksum:
                    raise InputError(f"Chunk {index} {CHANGED}")
        watch(len(items))
        return result

    def _with_its_columns(self, task: Task[Any], items: Mapping[int, Any], watch: Watch) -> Merged:
        if type(task) not in self.wide_tasks:
            try:
                return self.compute(task, items, watch)
            except LacksColumnsError:
                self.wide_tasks.add(type(task))
        return self.compute(task, {k: _widened(item) for k, item in items.items()}, watch)

    @abstractmethod
    def lower(self, task: Lower, collection: Any, meanwhile: Callable[[], None]) -> Lowered:
        """The collection's graph. If that would not repeat itself, compute it once and hold it."""

    @abstractmethod
    def compute(self, task: Task[Any], items: Mapping[int, Any], watch: Watch) -> Merged: ...


def _widened(item: Any) -> Any:
    if not isinstance(item, Deferred) or item.wider is None:
        return item
    return replace(item, graph=item.wider.graph, key=item.wider.key)


def _on_another_thread(work: Callable[[], Result], meanwhile: Callable[[], None]) -> Result:
    """Dask's own waits have no time limit, and one of its tasks may take any time."""
    executor = ThreadPoolExecutor(1, "fwdesign")
    try:
        return awaited(executor.submit(work), meanwhile)
    finally:
        executor.shutdown(wait=False)


def _callbacks(before_task: Callable[..., None], after_task: Callable[..., None]) -> list[Any]:
    """In the form that Dask's local schedulers take: start, state, pretask, posttask, finish."""
    return [(None, None, before_task, after_task, None)]


class LocalGraphRunner(GraphRunner):
    """It hands over to a cluster if the collection is persisted there, or this is its task."""

    def __init__(self, threads: int) -> None:
        super().__init__()
        self.synchronous = connect.wants_no_threads()
        self.executor = ThreadPoolExecutor(threads, "fwdesign")
        self.in_memory = ThreadRunner(1 if self.synchronous else threads)
        self.cluster: ClusterRunner | None = None

    def lower(self, task: Lower, collection: Any, meanwhile: Callable[[], None]) -> Lowered:
        futures = persisted_parts(collection)
        client = connect.owner_of(futures[0]) if futures else connect.dasks_choice()
        if client:
            self.cluster = ClusterRunner(client)
            self.cache = self.cluster.cache
            return self.cluster.lower(task, collection, meanwhile)
        work = partial(task, collection, 0)
        with connect.configured(task.settings, meanwhile):
            lowered, _ = work() if self.synchronous else _on_another_thread(work, meanwhile)
        if lowered.repeatable:
            return lowered
        keys = lowered.keys
        chunks = self._get(lowered.graph, keys, {}, lambda _: meanwhile())
        return lowered._replace(graph=dict(zip(keys, map(DataNode, keys, chunks), strict=True)))

    def compute(self, task: Task[Any], items: Mapping[int, Any], watch: Watch) -> Merged:
        if self.cluster is not None:
            return self.cluster.compute(task, items, watch)
        if all(item is self.cache.get(index) for index, item in items.items()):
            result = self.in_memory.run(task, items, watch)
            self.cache.update(self.in_memory.cache)
            self.in_memory.cache.clear()
            return Merged(result, {})
        work = plan(task, items)
        keys = [work.root, *work.pairs.values()]
        merged, *pairs = self._get(work.graph, keys, work.milestones, watch)
        self.cache.update({i: pair[1] for i, pair in zip(work.pairs, pairs, strict=True)})
        return merged

    def _get(
        self, graph: dict[Any, Any], keys: list[Any], milestones: Mapping[Any, int], watch: Watch
    ) -> Any:
        done, abandoned = 0, Abandoned()

        def report(*_: Any) -> None:
            watch(done)

        def after_task(key: Any, *_: Any) -> None:
            nonlocal done
            done += milestones.get(key, 0)

        if self.synchronous:
            return get_sync(graph, keys, callbacks=_callbacks(report, after_task))
        callbacks = _callbacks(abandoned.check, after_task)
        get = partial(dask.threaded.get, graph, keys, pool=self.executor, callbacks=callbacks)
        try:
            return _on_another_thread(get, report)
        finally:
            abandoned.set()

    def close(self) -> None:
        if self.cluster is not None:
            self.cluster.close()
        super().close()
        self.in_memory.close()
        self.executor.shutdown(wait=False, cancel_futures=True)


class ClusterRunner(GraphRunner):
    """Its cache holds futures. Dask recomputes those of a lost worker from the source."""

    def __init__(self, client: Any) -> None:
        """Given an address instead of a client, it connects, and disconnects when it is closed."""
        super().__init__()
        self.connection = ExitStack()
        if isinstance(client, str):
            client = self.connection.enter_context(connect.joined_cluster(client))
        if client.asynchronous:
            raise InputError("The Dask client is asynchronous. Pass an ordinary, blocking one.")
        if client.scheduler is None or client.status != "running":
            raise ClusterError(f"The Dask client is {client.status}. Pass one that is connected.")
        self.client = client
        self.address = client.scheduler.address
        self.patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self.keys: list[Any] = []
        self.held: list[Any] = []  # the chunks of an input that would not repeat itself

    def lower(self, task: Lower, collection: Any, meanwhile: Callable[[], None]) -> Lowered:
        settings = {**task.settings, "scheduler": self.client}
        with self._naming_the_culprit(), connect.seceded(), connect.configured(settings, meanwhile):
            lowered, _ = _on_another_thread(partial(task, collection, 0), meanwhile)
        if lowered.repeatable:
            return lowered
        self.held += self.client.get(lowered.graph, lowered.keys, sync=False)
        return lowered._replace(graph={})

    def compute(self, task: Task[Any], items: Mapping[int, Any], watch: Watch) -> Merged:
        cached = any(item is self.cache.get(index) for index, item in items.items())
        for _ in range(RESTARTS + 1):
            try:
                if cached and any(future.cancelled() for future in items.values()):
                    raise CancelledError
                return self._attempt(plan(task, items), watch)
            except CancelledError as error:
                reason = str(error)
                self._count_workers()  # This raises if it was the scheduler that went.
                self.cache.clear()
                if cached:
                    raise CacheLostError from None
        raise ClusterError(
            f"The cluster at {self.address} cancelled the work {RESTARTS + 1} times ({reason}). "
            "If the input was persisted, a restart has lost it."
        )

    def _attempt(self, work: Plan, watch: Watch) -> Merged:
        keys = list({work.root, *work.milestones, *work.pairs.values()})
        self.keys += [work.root, *work.pairs.values()]
        with self._naming_the_culprit(), connect.seceded():
            futures = dict(zip(keys, self.client.get(work.graph, keys, sync=False), strict=True))
            try:
                self._wait(futures, work, watch)
                merged: Merged = futures[work.root].result()
                self._forget(work.pairs)
                self.cache.update({i: futures.pop(key) for i, key in work.pairs.items()})
                return merged
            finally:
                for future in futures.values():
                    future.release()

    def _wait(self, futures: dict[Any, Any], work: Plan, watch: Watch) -> None:
        root, pending, done = futures[work.root], dict(work.milestones), 0
        last_staffed = last_asked = time.monotonic()
        while not root.done():
            for key in [key for key in pending if key != work.root and futures[key].done()]:
                done += pending.pop(key)
                futures.pop(key).release()
            watch(done)
            try:
                root.exception(timeout=POLL)
            except TimeoutError:
                pass
            now = time.monotonic()
            if now > last_asked + COUNTING_INTERVAL:
                last_asked = now
                if self._count_workers() > 0:
                    last_staffed = now
                elif now > last_staffed + self.patience:
                    raise ClusterError(
                        f"The cluster at {self.address} has had no workers for {self.patience:g} "
                        "s. Start some, or call client.wait_for_workers() first if they are queued."
                    )

    def _count_workers(self) -> int:
        try:
            return len(self._ask("ncores"))
        except (OSError, CancelledError) as error:
            cause = str(error) or f"no answer in {self.patience:g} s"
            raise ClusterError(
                f"Lost the connection to the scheduler at {self.address} ({cause})."
            ) from None

    def _ask(self, question: str, **arguments: Any) -> Any:
        """Call the scheduler. Unlike the client's own methods, this gives up on a silent one."""
        if self.client.status != "running":
            raise OSError(f"the client is {self.client.status}")
        handler = getattr(self.client.scheduler, question)
        return self.client.sync(handler, callback_timeout=self.patience, **arguments)

    @contextmanager
    def _naming_the_culprit(self) -> Iterator[None]:
        try:
            yield
        except ImportError as error:
            if str(error).startswith(UNFIT):
                raise ClusterError(str(error)) from None
            raise
        except KilledWorker as error:
            raise ClusterError(
                f"The task {error.task} was running each time that a worker died, most lately "
                f"{error.last_worker.address}. If they run out of memory, use smaller chunks."
            ) from None
        except Exception as error:  # A closed client of Dask 2025 raises nothing more specific.
            if isinstance(error, OSError) or self.client.status != "running":
                self._count_workers()  # This raises if the scheduler has gone.
            raise

    def _scheduler_holds_results(self) -> bool:
        return any(self._ask("who_has", keys=self.keys).values())

    def _forget(self, indices: Any) -> None:
        for index in list(indices):
            if index in self.cache:
                self.cache.pop(index).release()

    def close(self) -> None:
        """Release all that we hold, and give the scheduler a moment to hear of it."""
        self._forget(self.cache)
        for future in self.held:
            future.release()
        self.patience = RELEASE_TIME
        deadline = time.monotonic() + RELEASE_TIME
        try:
            while self._scheduler_holds_results() and time.monotonic() < deadline:
                time.sleep(RELEASE_POLL)
        except (OSError, CancelledError):
            pass  # The scheduler is gone, and our results with it.
        finally:
            self.connection.close()
