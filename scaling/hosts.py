"""A `dask scheduler` and `dask worker`s as separate processes, for tests and studies."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path


def wait_until(condition: Callable[[], object], seconds: float = 90) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Still waiting after {seconds} s.")
        time.sleep(0.02)


class Hosts:
    """Starts the processes, logs them in `folder`, and kills them on exit."""

    def __init__(self, folder: Path, environment: dict[str, str] | None = None) -> None:
        self.folder = folder
        self.environment = os.environ | (environment or {})
        self.processes: list[subprocess.Popen] = []

    def __enter__(self) -> "Hosts":
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.wait()

    def start_scheduler(self, *options, host="127.0.0.1", prefix: Sequence[str] = ()) -> None:
        contact = self.folder / "scheduler.json"
        options = "--port", "0", "--scheduler-file", contact, *options
        self.scheduler = self._start(prefix, "scheduler", host, options)
        wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def start_worker(self, *options, host="127.0.0.1", prefix: Sequence[str] = ()):
        options = self.address, "--no-nanny", "--nthreads", "1", *options
        return self._start(prefix, "worker", host, options)

    def _start(self, prefix: Sequence[str], role: str, host: str, options) -> subprocess.Popen:
        # Even with no dashboard there is an HTTP port, which would listen on every interface.
        listen = "--host", host, "--no-dashboard", "--dashboard-address", f"{host}:0"
        command = [*prefix, sys.executable, "-m", f"distributed.cli.dask_{role}", *listen, *options]
        with (self.folder / f"{role}-{len(self.processes)}.log").open("w") as log:
            process = subprocess.Popen(
                command, env=self.environment, cwd=self.folder, stdout=log, stderr=log
            )
        self.processes.append(process)
        return process
