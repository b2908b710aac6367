"""Timing rivals against each other in one run, and recording what was found."""

import importlib.util
import json
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from datetime import date
from functools import partial
from importlib import metadata
from pathlib import Path

import numba
import numpy as np

RESULTS = Path(__file__).with_name("results")
PACKAGES = [
    "fwdesign",
    "numba",
    "numpy",
    "scipy",
    "pyarrow",
    "dask",
    "cvxpy",
    "clarabel",
    "accbpg",
    "pydoe",
]
#: Numba would add the host's features to any processor that is named without some.
HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "Haswell"}
TARGETS = {"native": {}, "Haswell": HASWELL} if platform.machine() == "x86_64" else {"native": {}}
SECTION = """
import json, sys
from dataclasses import asdict
from {module} import {name} as section
print(json.dumps([asdict(figure) for figure in section(*sys.argv[1:])]))
"""


@dataclass
class Figure:
    """One measured number, with its target if it has one."""

    what: str
    measured: float | None  # None for a rival that ran out of time
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    details: dict = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        if self.at_most is not None:
            return f"≤ {self.at_most:g}{'' if self.measured <= self.at_most else ', **missed**'}"
        if self.at_least is not None:
            return f"≥ {self.at_least:g}{'' if self.measured >= self.at_least else ', **missed**'}"
        return ""

    @property
    def remarks(self) -> str:
        shown = {key: value for key, value in self.details.items() if not isinstance(value, list)}
        times = [f"{short(shown.pop(key))} s" for key in ("seconds", "against") if key in shown]
        rest = [f"{key} {short(value)}" for key, value in shown.items()]
        return ", ".join(filter(None, [" against ".join(times), *rest]))

    def __str__(self) -> str:
        measured = f"{short(self.measured):>9} {self.unit}"
        return f"{self.what:<60} {measured:<23} {self.verdict:<18} {self.remarks}"


def short(value: object) -> str:
    """Three digits, or six where that would hide a difference from 1."""
    if not isinstance(value, float):
        return "timed out" if value is None else str(value)
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.6g}" if 0.995 < value < 1.005 else f"{value:.3g}"


def timed(work: Callable[[], object]):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def seconds(work: Callable[[], object]) -> float:
    return timed(work)[0]


def within(cap: float, function: Callable, *arguments):
    """Seconds and result of a rival, run in a process of its own, or None after `cap` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_import_rivals, (function,))
        try:
            return pool.apply_async(timed, (partial(function, *arguments),)).get(cap)
        except multiprocessing.TimeoutError:
            return None


def apart(target: str, section: Callable, *arguments: str) -> list[Figure]:
    """A section's figures from a process of its own, since Numba and BLAS choose a target once."""
    code = SECTION.format(module=section.__module__, name=section.__name__)
    native = {name: value for name, value in os.environ.items() if name not in HASWELL}
    command = [sys.executable, "-c", code, *arguments]
    printed = subprocess.check_output(command, env=native | TARGETS[target])
    return [Figure(**figure) for figure in json.loads(printed)]


def _import_rivals(_function: Callable) -> None:
    """Receiving the function has imported its module. Imports are not to be timed."""
    for name in "cvxpy", "pydoe":
        if importlib.util.find_spec(name):
            importlib.import_module(name)


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    work()
    return statistics.median(seconds(work) for _ in range(repeats))


def ratio(first: Callable, second: Callable, repeats: int = 5, warm=True, rewarm=False):
    """The median of first's time over second's, taken in turns, and each one's median time.

    With `rewarm`, each timed call follows an untimed one, which brings its code and data to cache.
    """
    if warm and not rewarm:
        first(), second()
    pairs = []
    for _ in range(repeats):
        pair = []
        for work in first, second:
            time.sleep(0.15)  # Let the other's idle threads stop spinning.
            if rewarm:
                work()
            pair.append(seconds(work))
        pairs.append(pair)
    firsts, seconds_ = zip(*pairs, strict=True)
    details = {"seconds": statistics.median(firsts), "against": statistics.median(seconds_)}
    return statistics.median(a / b for a, b in pairs), details


@numba.njit(parallel=True, fastmath=True, cache=True)
def _sum(values):
    total = 0.0
    for i in numba.prange(len(values)):
        total += values[i]
    return total


def read(x: np.ndarray) -> float:
    """The physical limit: a parallel sum over the array."""
    return _sum(x.ravel(order="K"))


def peak_memory() -> int:
    """This process's highest resident bytes, on Linux. `ru_maxrss` would include its parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def machine() -> dict:
    model, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        model = names[0].split(":")[1].strip() if names else model
    installed = {distribution.name.lower() for distribution in metadata.distributions()}
    return {
        "processor": model,
        "llvm_target": numba.core.codegen.ll.get_host_cpu_name(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "versions": {name: metadata.version(name) for name in PACKAGES if name in installed},
    }


def record(name: str, figures: list[Figure], folder: Path = RESULTS) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    content = {
        "date": str(date.today()),
        "machine": machine(),
        "figures": list(map(asdict, figures)),
    }
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")
