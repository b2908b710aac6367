"""Finding, starting or joining a cluster."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from multiprocessing import resource_tracker
from typing import Any

import dask
from dask.base import get_scheduler, named_schedulers
from dask.local import get_sync
from distributed import Client, Future, LocalCluster, get_client, get_worker, worker_client

from fwdesign.support.errors import ClusterError, InputError
from fwdesign.support.watching import POLL

#: Seconds to wait for a scheduler to hear that we are leaving.
CLOSING_TIME = 2

_configuring = threading.RLock()
#: Where the user's own setting is kept, for other solves to read, while one has replaced it.
_USERS_SCHEDULER = "fwdesign-users-scheduler"


def choose_client(given: object) -> Client | str | None:
    """The client given, else Dask's own choice: a client, an address, or None for this process."""
    if given is not None:
        if not isinstance(given, Client):
            raise InputError(f"client must be a distributed.Client, not {type(given).__name__}.")
        return given
    if in_a_task():
        return None  # The files that a task names may be its worker's own.
    return dasks_choice()


def dasks_choice() -> Client | str | None:
    """Where Dask's configuration, or else the current client, would have a collection computed."""
    named = _configured_scheduler()
    if isinstance(named, str) and ":" in named:
        return named
    if isinstance(named, str) and named.lower() in named_schedulers:
        return None
    if not named:
        try:
            return get_client()
        except ValueError:
            return None
    try:
        get = get_scheduler(scheduler=named)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Dask's configuration has scheduler={named!r}, which cannot be used: {error}"
        ) from None
    client = getattr(get, "__self__", None)
    return client if isinstance(client, Client) else None


def wants_no_threads() -> bool:
    named = _configured_scheduler()
    scheduler = named_schedulers.get(named.lower()) if isinstance(named, str) else named
    return scheduler is get_sync


def _configured_scheduler() -> Any:
    return dask.config.get(_USERS_SCHEDULER, dask.config.get("scheduler", None))


@contextmanager
def configured(settings: Mapping[str, Any], meanwhile: Callable[[], None]) -> Iterator[None]:
    """Dask's configuration is the whole process's, so concurrent solves take turns to change it."""
    while not _configuring.acquire(timeout=POLL):
        meanwhile()
    try:
        with dask.config.set({_USERS_SCHEDULER: _configured_scheduler(), **settings}):
            yield
    finally:
        _configuring.release()


def in_a_task() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return True


def owner_of(future: "Future[Any]") -> Client:
    """A future that has been pickled, as into a task, has forgotten its client."""
    try:
        return future.client or get_client()
    except ValueError:
        raise ClusterError("The input is held by a cluster. Pass its client as client=.") from None


@contextmanager
def seceded() -> Iterator[None]:
    """In a task, give up the worker's thread, which the tasks that we wait for may need."""
    with worker_client() if in_a_task() else nullcontext():
        yield


@contextmanager
def local_cluster(workers: int, threads: int) -> Iterator[Client]:
    """Worker processes on this machine, with every port on the loopback interface."""
    with ExitStack() as stack:
        # With no dashboard to show it, the sampling profiler would only take time from the scan.
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        with _environment_kept(), _ctrl_c_held():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=max(1, threads // workers),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",  # Whatever the host, the default is 0.0.0.0.
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False))


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Starting a cluster sets variables such as OMP_NUM_THREADS=1 in the caller too."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Raise Ctrl-C only at the end, and make processes that start meanwhile deaf to it.

    It then reaches only the coordinator, which still needs its workers to bound the design.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows can only ignore it.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
        return
    heard: list[int] = []
    resource_tracker.ensure_running()  # Starting it later would unblock the signal.
    handler = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if heard:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def joined_cluster(address: str) -> Iterator[Client]:
    """A client of a running scheduler. TLS and timeouts come from Dask's own configuration."""
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cause = error.__cause__ or error
        raise ClusterError(f"Cannot connect to the scheduler at {address}: {cause}") from None
    try:
        yield client
    finally:
        try:
            client.close(timeout=CLOSING_TIME)
        except OSError:
            pass  # The scheduler is gone, which the solve has reported if it mattered.
