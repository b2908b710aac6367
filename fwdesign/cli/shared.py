"""Arguments and options that several commands take."""

import csv
import logging
import sys
from collections.abc import Callable
from typing import Any

import click

from fwdesign.candidates.paths import natural_order
from fwdesign.errors import InputError
from fwdesign.job import COMPILING
from fwdesign.kernels.jit import default_threads, on_compile

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _inputs(_: object, __: object, paths: tuple[str, ...]) -> list[str]:
    """A shell expands part-* as 1, 10, 2. Number the rows as the quoted pattern would."""
    return natural_order(paths) if list(paths) == sorted(paths) else list(paths)


def split_names(_: object, __: object, text: str | None) -> list[str] | None:
    if text is None:
        return None
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _progress(_: object, __: object, wanted: bool | None) -> bool:
    return sys.stderr.isatty() if wanted is None else wanted


candidates = together(
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, callback=_inputs),
    click.option(
        "--columns",
        metavar="A,B,...",
        callback=split_names,
        help="The regressors.  [default: all numeric columns]",
    ),
)

criterion = click.option(
    "-c", "--criterion", default="A", show_default=True, metavar="NAME", help="A or D."
)

tol = click.option(
    "--tol",
    default=1e-6,
    show_default=True,
    help="Stop once the efficiency is proven to be at least 1 / (1 + TOL).",
    metavar="TOL",
)

running = together(
    click.option("--max-time", type=float, metavar="SECONDS", help="Stop after this long."),
    click.option("--seed", default=0, show_default=True, help="The same seed, the same result."),
    click.option("--threads", type=int, help="Threads to use.  [default: all cores]"),
    click.option(
        "--memory-limit", metavar="SIZE", help="Cache this much between passes.  [default: 256MB]"
    ),
    click.option(
        "--workers", type=click.IntRange(1), metavar="N", help="Scan on N new Dask processes."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Scan on a running Dask cluster."),
    click.option(
        "--progress/--no-progress",
        default=None,
        callback=_progress,
        help="Show progress on standard error.  [default: on a terminal]",
    ),
)

output = together(
    click.option("-o", "--output", metavar="FILE", help="Write the result to this Parquet file."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object, not a summary."),
)


def prepared(options: dict[str, Any]) -> dict[str, Any]:
    """The options for the Python function, with what they need set up until the command ends."""
    keep = click.get_current_context().with_resource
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
        options["client"] = keep(
            local_cluster(workers, threads) if workers else joined_cluster(scheduler)
        )
    return options
