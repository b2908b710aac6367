"""Cut a worker off the network in mid-solve: `python -m scaling.partition`, as root on Linux.

The scheduler and each of two workers get a network namespace, joined by a bridge inside the
scheduler's. Nothing is added to the machine's own network. It needs iproute2.
"""

import os
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import dask.array as da
from distributed import Client

import fwdesign as fw
from bench.harness import Figure, record, timed
from scaling.hosts import Hosts, wait_until

#: Dask's defaults take minutes to give up on a silent worker.
IMPATIENT = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "5s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",  # the least that Dask allows
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
}


def ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def address(host: int) -> str:
    return f"10.77.0.{host + 1}"


def in_namespaces() -> int:
    hub, *workers = names = [f"fwdesign-{os.getpid()}-{host}" for host in range(3)]
    with ExitStack() as stack:
        for name in names:
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
            ip(f"-n {name} link set lo up")
        ip(f"-n {hub} link add hub0 type bridge")
        ip(f"-n {hub} addr add {address(0)}/24 dev hub0")
        ip(f"-n {hub} link set hub0 up")
        for host, name in enumerate(workers, 1):
            ip(f"-n {hub} link add port{host} type veth peer name eth0 netns {name}")
            ip(f"-n {hub} link set port{host} master hub0 up")
            ip(f"-n {name} addr add {address(host)}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
        command = ["ip", "netns", "exec", hub, sys.executable, "-m", "scaling.partition", *workers]
        return subprocess.run(command, env=os.environ | IMPATIENT).returncode


def experiment(workers: list[str]) -> None:
    x = da.random.default_rng(0).normal(size=(3 * 10**7, 10), chunks=(5 * 10**5, 10))
    with tempfile.TemporaryDirectory() as folder, Hosts(Path(folder)) as hosts:
        hosts.start_scheduler(host=address(0))
        for host, name in enumerate(workers, 1):
            hosts.start_worker(host=address(host), prefix=["ip", "netns", "exec", name])
        with (
            Client(hosts.address) as client,
            Client(hosts.address, set_as_default=False) as watcher,
        ):
            client.wait_for_workers(2)
            fw.solve(x[: 10**6], client=client)
            calm, expected = timed(partial(fw.solve, x, client=client))

            def holds_results() -> bool:
                held = (keys for worker, keys in watcher.has_what().items() if address(2) in worker)
                return sum("propose" in str(key) for keys in held for key in keys) > 5

            def cut() -> None:
                wait_until(holds_results)
                ip("link set port2 nomaster")  # Packets now vanish, with no reset to warn anyone.

            threading.Thread(target=cut).start()
            took, design = timed(partial(fw.solve, x, client=client))
            left = len(client.nthreads())
    if left != 1 or design.status != "optimal" or abs(design.value / expected.value - 1) > 1e-6:
        sys.exit(
            f"Failed: {left} workers left, {design.status}, {design.value} for {expected.value}."
        )
    details = {
        "seconds": took,
        "against": calm,
        "same weights": design.to_arrow() == expected.to_arrow(),
    }
    print(
        figure := Figure(
            "a worker cut off, over no fault, 3e7 x 10", took / calm, "times", details=details
        )
    )
    record("partition", [figure])


if __name__ == "__main__":
    sys.exit(experiment(sys.argv[1:]) if sys.argv[1:] else in_namespaces())
