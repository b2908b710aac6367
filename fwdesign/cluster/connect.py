"""Finding, starting or joining a cluster."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster, get_worker

from fwdesign.errors import ClusterError, InputError


def choose_client(given: object) -> Any:
    """The client given, else the one that Dask itself would compute on, else None."""
    if given is not None:
        if not isinstance(given, Client):
            raise InputError(f"client must be a distributed.Client, not {type(given).__name__}.")
        return given
    try:
        get_worker()
    except ValueError:
        pass
    else:
        return None  # Waiting for the cluster from inside one of its tasks could deadlock it.
    if dask.config.get("scheduler", None) not in (None, "dask.distributed", "distributed"):
        return None
    try:
        return Client.current()
    except ValueError:
        return None


@contextmanager
def local_cluster(workers: int, threads: int) -> Iterator[Client]:
    """Worker processes on this machine, with every port on the loopback interface."""
    with ExitStack() as stack:
        environment = dict(os.environ)
        # Workers inherit this. Ctrl-C then reaches only the coordinator, which still needs them.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        # With no dashboard to show it, the sampling profiler would only take time from the scan.
        stack.enter_context(dask.config.set({"distributed.worker.profile.enabled": False}))
        try:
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
        finally:
            signal.signal(signal.SIGINT, handler)
            for name in os.environ.keys() - environment.keys():  # Such as OMP_NUM_THREADS=1.
                del os.environ[name]
            os.environ.update(environment)
        yield stack.enter_context(Client(cluster, set_as_default=False))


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
            client.close(timeout=2)
        except OSError:
            pass  # The scheduler is gone, which the solve has reported if it mattered.
