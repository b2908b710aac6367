"""The first run, which compiles, and a small command after that."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from bench.harness import Figure, ratio, seconds
from bench.instances import gaussian


def measure():
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}

        def python(*arguments):
            command = [sys.executable, *arguments]
            subprocess.run(command, env=environment, check=True, capture_output=True)

        source = Path(folder, "in.parquet")
        pd.DataFrame(gaussian(1000, 5), columns=list("abcde")).to_parquet(source)
        solve = partial(
            python, "-m", "fwdesign", "solve", source, "-o", Path(folder, "out.parquet")
        )
        yield Figure("first command, compiling", seconds(solve), "s", at_most=30)
        imports = partial(python, "-c", "import numba, scipy.linalg, pyarrow.parquet")
        times, details = ratio(solve, imports, repeats=9)
        yield Figure("small command over importing its libraries", times, "times", 2, None, details)
