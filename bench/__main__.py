"""Run benchmarks: `python -m bench` lists them, and `python -m bench NAME...` runs some."""

import importlib
import sys

from bench.harness import record

NAMES = [
    "suite",
    "reads",
    "limits",
    "categories",
    "peers",
    "rex",
    "startup",
    "lakes",
    "wide",
    "formulas",
    "exact",
    "criteria",
    "spaces",
    "budgets",
    "blocks",
    "nonlinear",
    "several_rows",
    "stores",
    "paper",
]


def main(names: list[str]) -> None:
    if names == ["paper", "--quick"]:  # One small case of each table, for its answers alone.
        print(*importlib.import_module("bench.paper").measure(quick=True), sep="\n")
        return
    names = NAMES if names == ["all"] else names
    if not names or not set(names) <= set(NAMES):
        for name in NAMES:
            print(f"{name:<13} {importlib.import_module(f'bench.{name}').__doc__.splitlines()[0]}")
        sys.exit(2 if names else 0)
    for name in names:
        figures = []
        for figure in importlib.import_module(f"bench.{name}").measure():
            print(figure, flush=True)
            figures.append(figure)
        if figures:  # A skipped rival leaves its last record alone.
            record(name, figures)


if __name__ == "__main__":
    main(sys.argv[1:])
