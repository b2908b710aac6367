"""Turning a command's options into the arguments of its Python function."""

import logging
import sys
from typing import Any

import click

import fwdesign as fw
from fwdesign.api.job import COMPILING
from fwdesign.cli import values
from fwdesign.cli.model_options import take_model
from fwdesign.kernels.jit import default_threads, on_compile
from fwdesign.sources.lakes.names import natural_order
from fwdesign.sources.lakes.paths import Dialect, PathsIn
from fwdesign.support.errors import InputError


def take_input(options: dict[str, Any]) -> Any:
    """Remove the options that describe the candidates, and return those."""
    size, rows = options.pop("choices", None), _take_rows(options)
    return rows if size is None else fw.choices(rows, size)


def _take_rows(options: dict[str, Any]) -> Any:
    dialect = Dialect(**{name: options.pop(name) for name in Dialect.__annotations__})
    of_runs = Dialect(dialect.encoding, sheet=options.pop("runs_sheet"))
    for name in "design", "existing", "region":
        own = Dialect(dialect.encoding) if name == "region" else of_runs
        files = options.get(name)
        if isinstance(files, str):
            files = [files]
        if files is not None:
            options[name] = PathsIn(files, own) if files else None
    paths, conditions = list(options.pop("inputs")), options.pop("where")
    if "guess" in options:  # With no INPUT, the options for text files can only be for the draws.
        take_model(options, Dialect(dialect.encoding) if paths else dialect)
    parts = values.mixtures(options.pop("mixture"), options.pop("bounds"))
    parts += map(values.factor, options.pop("grid"))
    if bool(paths) == bool(parts):
        raise InputError("Give the candidates either as INPUT files, or with --grid or --mixture.")
    if not paths:
        return fw.grid(*parts, where=_all_of(conditions))
    options["where"] = _all_of(conditions)
    if paths == sorted(paths):
        # A shell expands part-* as 1, 10, 2. Number the rows as the quoted pattern would.
        paths = natural_order(paths)
    return PathsIn(paths, dialect)


def _all_of(conditions: tuple[str, ...]) -> str | None:
    if not conditions:
        return None
    if len(conditions) == 1:
        return conditions[0]
    return " and ".join(f"({each})" for each in conditions)


def set_up(options: dict[str, Any]) -> None:
    """Provide what the options for running ask for, until the command ends."""
    keep = click.get_current_context().with_resource
    if options["progress"] is None:
        options["progress"] = sys.stderr.isatty()
    if not options["progress"]:  # The progress line says so itself.
        keep(on_compile(lambda: click.echo(COMPILING, err=True)))
    workers, scheduler = options.pop("workers"), options.pop("scheduler")
    if workers and scheduler:
        raise InputError("Give either --workers or --scheduler, not both.")
    if workers or scheduler:
        from fwdesign.cluster.connect import joined_cluster, local_cluster

        # Dask logs tracebacks for faults that it survives, or that we report ourselves.
        logging.disable(logging.CRITICAL)
        threads = options["threads"] or default_threads()
        cluster = local_cluster(workers, threads) if workers else joined_cluster(scheduler)
        options["client"] = keep(cluster)
