"""Against od_REX of R's OptimalDesign, if `Rscript` is on the path and has that package."""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from bench.harness import Figure, median_seconds
from bench.instances import SUITE
from bench.suite import certified

CASES = "clusters-600x30", "clusters-10000x100", "clusters-50000x50"
MOST_SECONDS = 300
#: It reads the rows, solves a corner of them to warm up, prints its time, and writes the weights.
DRIVER = """
given <- commandArgs(trailingOnly = TRUE)
n <- as.integer(given[2])
x <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), ncol = n, byrow = TRUE)
rex <- function(rows) OptimalDesign::od_REX(
    rows, crit = given[3], eff = 1 / (1 + 1e-6), t.max = as.numeric(given[4]),
    echo = FALSE, track = FALSE
)
set.seed(0)
found <- rex(x[seq(1, nrow(x), length.out = 100), 1:3])
took <- system.time(found <- rex(x))[["elapsed"]]
writeBin(c(took, found$eff.best, found$w.best), given[1])
"""


def why_absent() -> str | None:
    if shutil.which("Rscript") is None:
        return "Rscript is not on the path"
    loading = subprocess.run(["Rscript", "-e", "library(OptimalDesign)"], capture_output=True)
    return "R cannot load the package OptimalDesign" if loading.returncode else None


def od_rex(x: np.ndarray, criterion: str) -> tuple[float, float, np.ndarray]:
    """Its seconds, by R's own clock, the efficiency that it claims, and its weights."""
    with tempfile.TemporaryDirectory() as folder:
        script, numbers = Path(folder, "driver.R"), Path(folder, "numbers")
        script.write_text(DRIVER)
        x.tofile(numbers)
        arguments = script, numbers, x.shape[1], criterion, MOST_SECONDS
        subprocess.run(["Rscript", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)
        written = np.fromfile(numbers)
    return float(written[0]), float(written[1]), written[2:]


def value(x: np.ndarray, weights: np.ndarray, criterion: str) -> float:
    eigenvalues = np.linalg.eigvalsh((x.T * weights) @ x)
    return np.exp(np.log(eigenvalues).mean()) if criterion == "D" else 1 / np.mean(1 / eigenvalues)


def measure():
    if (reason := why_absent()) is not None:
        print(f"od_REX is skipped: {reason}.", file=sys.stderr)
        return
    for name in CASES:
        x = SUITE[name]()
        for criterion in "AD":
            theirs, claimed, weights = od_rex(x, criterion)
            efficiency = value(x, weights, criterion) / certified(x, criterion).value
            if not claimed - 1e-6 <= efficiency <= 1 + 1e-6:
                raise RuntimeError("od_REX found another value.")
            ours = median_seconds(partial(certified, x, criterion))
            details = {"seconds": theirs, "against": ours, "its bound": claimed}
            what = f"od_REX over fwdesign, {name}, {criterion}"
            yield Figure(what, theirs / ours, "times", details=details)
