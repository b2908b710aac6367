"""Runners for a `distributed` cluster, and for Dask collections on local threads."""

import time
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask.threaded
from dask.utils import parse_timedelta

from fwdesign.cluster.graph import Merged, Plan, plan
from fwdesign.cluster.parcel import UNFIT
from fwdesign.errors import ClusterError, InputError
from fwdesign.passes.runner import RemnantsLostError, Result, Runner, Task, ThreadRunner, Watch

#: How often a pass is begun again after the cluster has forgotten it.
RESTARTS = 3


class GraphRunner(Runner):
    def __init__(self) -> None:
        super().__init__()
        self.checksums: dict[int, int] = {}

    def run(self, task: Task[Result], items: Mapping[int, Any], watch: Watch) -> Result:
        result, checksums = self._compute(task, items, watch)
        for index, checksum in checksums.items():
            if self.checksums.setdefault(index, checksum) != checksum:
                raise InputError(
                    f"Chunk {index} of the Dask input changed between two passes, so no "
                    "certificate would hold. Seed what is random in it, or persist() it first."
                )
        return result

    @abstractmethod
    def _compute(self, task: Task[Any], items: Mapping[int, Any], watch: Watch) -> Merged: ...


class LocalGraphRunner(GraphRunner):
    def __init__(self, threads: int) -> None:
        super().__init__()
        self.executor = ThreadPoolExecutor(threads, "fwdesign")
        self.in_memory = ThreadRunner(threads)

    def _compute(self, task: Task[Any], items: Mapping[int, Any], watch: Watch) -> Merged:
        if all(item is self.remnants.get(index) for index, item in items.items()):
            result = self.in_memory.run(task, items, watch)
            self.remnants.update({index: self.in_memory.remnants.pop(index) for index in items})
            return Merged(result, {})
        work, done = plan(task, items), 0

        def after_task(key: Any, *_: Any) -> None:
            nonlocal done
            done += work.milestones.get(key, 0)
            watch(done)

        keys, callbacks = [work.root, *work.pairs.values()], [(None, None, None, after_task, None)]
        merged, *pairs = dask.threaded.get(
            work.graph, keys, pool=self.executor, callbacks=callbacks
        )
        self.remnants.update({i: pair[1] for i, pair in zip(work.pairs, pairs, strict=True)})
        return merged

    def close(self) -> None:
        super().close()
        self.in_memory.close()
        self.executor.shutdown(wait=False, cancel_futures=True)


class ClusterRunner(GraphRunner):
    """Its remnants are futures. Dask recomputes those of a lost worker from the source."""

    def __init__(self, client: Any) -> None:
        super().__init__()
        if client.asynchronous:
            raise InputError("The Dask client is asynchronous. Pass an ordinary, blocking one.")
        if client.scheduler is None or client.status != "running":
            raise ClusterError(f"The Dask client is {client.status}. Pass one that is connected.")
        self.client = client
        self.address = client.scheduler.address
        self.patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        self.keys: list[Any] = []

    def _compute(self, task: Task[Any], items: Mapping[int, Any], watch: Watch) -> Merged:
        shrunken = any(item is self.remnants.get(index) for index, item in items.items())
        for _ in range(RESTARTS + 1):
            try:
                if shrunken and any(future.cancelled() for future in items.values()):
                    raise CancelledError
                return self._attempt(plan(task, items), watch)
            except CancelledError as error:
                reason = str(error)
                self._count_workers()  # This raises if it was the scheduler that went.
                self.remnants.clear()
                if shrunken:
                    raise RemnantsLostError from None
        raise ClusterError(
            f"The cluster at {self.address} cancelled the work {RESTARTS + 1} times ({reason}). "
            "If the input was persisted, a restart has lost it."
        )

    def _attempt(self, work: Plan, watch: Watch) -> Merged:
        keys = list({work.root, *work.milestones, *work.pairs.values()})
        self.keys += [work.root, *work.pairs.values()]
        with self._naming_the_culprit():
            futures = dict(zip(keys, self.client.get(work.graph, keys, sync=False), strict=True))
            try:
                self._wait(futures, work, watch)
                merged: Merged = futures[work.root].result()
                self._forget(work.pairs)
                self.remnants.update({i: futures.pop(key) for i, key in work.pairs.items()})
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
                root.exception(timeout=0.2)
            except TimeoutError:
                pass
            if (now := time.monotonic()) > last_asked + 1:
                last_asked, last_staffed = now, now if self._count_workers() else last_staffed
                if now > last_staffed + self.patience:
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
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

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
        except (ClosedClientError, OSError):
            self._count_workers()
            raise

    def _forget(self, indices: Any) -> None:
        for index in list(indices):
            if index in self.remnants:
                self.remnants.pop(index).release()

    def close(self) -> None:
        """Release all that we hold, and give the scheduler a moment to hear of it."""
        self._forget(self.remnants)
        self.patience, deadline = 1.0, time.monotonic() + 1
        try:
            while (
                any(self._ask("who_has", keys=self.keys).values()) and time.monotonic() < deadline
            ):
                time.sleep(0.005)
        except (OSError, CancelledError):
            pass  # The scheduler is gone, and our results with it.
