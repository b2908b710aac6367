"""A formula of five categories and three numbers, against ten numbers in the same kind of table."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench.harness import Figure, ratio
from bench.suite import certified

ROWS, LEVELS = 10**7, [f"level {k:02}" for k in range(20)]


def table(categories: int, numbers: int) -> pd.DataFrame:
    rng, columns = np.random.default_rng(0), {}
    for k in range(categories):
        columns[f"c{k}"] = pd.Categorical.from_codes(rng.integers(len(LEVELS), size=ROWS), LEVELS)
    return pd.DataFrame(columns | {f"x{k}": rng.standard_normal(ROWS) for k in range(numbers)})


def compared(what: str, mixed, numbers, criterion: str, repeats: int) -> Figure:
    designs = []

    def solve_mixed():
        designs.append(certified(mixed, criterion, model="linear"))

    solve_numbers = partial(certified, numbers, criterion, model="linear")
    solve_numbers()
    times, details = ratio(solve_mixed, solve_numbers, repeats, warm=False)
    details |= {"passes": designs[-1].passes, "support": len(designs[-1].support)}
    return Figure(f"{what}, {criterion}", times, "times", at_most=3, details=details)


def measure():
    mixed, numbers = table(5, 3), table(0, 10)
    certified(mixed[:50_000], "D", model="linear")
    yield compared("pandas, categorical", mixed, numbers, "D", 3)
    yield compared("pandas, categorical", mixed, numbers, "A", 1)
    text = mixed.astype(dict.fromkeys(mixed.columns[:5], "string[pyarrow]"))
    yield compared("pandas, text", text, numbers, "D", 3)
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "mixed.parquet"), Path(folder, "numbers.parquet")
        text.to_parquet(paths[0])
        numbers.to_parquet(paths[1])
        yield compared("Parquet, text", *paths, "D", 3)
