"""Options that several commands take, and turning them into the Python functions' arguments."""

import logging
import sys
from collections.abc import Callable
from typing import Any

import click

import fwdesign as fw
from fwdesign.api.job import COMPILING
from fwdesign.cli import values
from fwdesign.kernels.jit import default_threads, on_compile
from fwdesign.sources.lakes.paths import Dialect, PathsIn, natural_order
from fwdesign.support.errors import InputError

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Grouped(click.Option):
    """An option that the help lists under a heading."""

    def __init__(self, *names: Any, heading: str, **attributes: Any) -> None:
        super().__init__(*names, **attributes)
        self.heading = heading


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a repeated option, of which Click would keep only the last."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for each in given:
            if given.count(each) > 1 and not each.multiple:
                raise InputError(f"{each.opts[-1]} was given more than once.")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def option(
    names: str, metavar: str | None, help: str, parse: Any = None, **more: Any
) -> dict[str, Any]:
    """`parse` turns the text into the argument. With no metavar, the option is a flag."""
    if parse is not None:
        more["callback"] = lambda _, __, text: None if text is None else parse(text)
    if metavar is None and "/" not in names:
        more["is_flag"] = True
    shown = more.get("default") is not None and metavar is not None
    return {"names": names.split(), "metavar": metavar, "help": help, "show_default": shown, **more}


def group(heading: str, *options: dict[str, Any]) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for each in map(dict, reversed(options)):
            function = click.option(*each.pop("names"), cls=Grouped, heading=heading, **each)(
                function
            )
        return function

    return apply


CRITERION = option(
    "-c --criterion",
    "NAME",
    "A, D, E, G, I, phi:P, c:C1,C2,..., linear:FILE or ds:TERM,TERM,...",
    values.criterion,
    default="A",
)
TOL = option(
    "--tol", "TOL", "Stop at a proven efficiency of 1 / (1 + TOL).", type=float, default=1e-6
)
REGION = option("--region", "FILE", "For I: the rows to average over, if not the candidates.")
KNOWN = (
    option("--existing", "FILE", "Runs already made. It may be repeated.", multiple=True),
    option("--prior", "FILE", "An information matrix known beforehand.", values.matrix),
)
OUTPUT = option("-o --output", "FILE", "Write the result: Parquet, or a .csv or .tsv table.")
PLOT = option("--plot", "FILE", "Draw the result: .png, .svg or .pdf.")
JSON = option("--json as_json", None, "Print one JSON object, and no summary.")

inputs = click.argument("inputs", metavar="INPUT...", nargs=-1)

candidates = group(
    "Candidates",
    option(
        "--grid",
        "NAME=LEVELS",
        "A factor, in place of INPUT: temp=20:80:61 (low, high, count) or catalyst=Pt,Pd. "
        "Give one for each factor.",
        multiple=True,
    ),
    option(
        "--mixture",
        "A,B,C:STEPS[:TOTAL]",
        "Parts that sum to TOTAL, or 1, in equal steps.",
        multiple=True,
    ),
    option(
        "--where",
        "CONDITION",
        'The combinations allowed: "temp + 2 * time < 100". If repeated, all must hold.',
        multiple=True,
    ),
    option(
        "--columns", "A,B,...", "The columns to use.  [default: all the numeric ones]", values.names
    ),
    option(
        "--missing", "refuse|skip", "What to do with a row that lacks a value.", default="refuse"
    ),
)

model = group(
    "Model",
    option(
        "--model",
        "FORMULA",
        '"temp * time + temp**2 + catalyst", or linear or quadratic.  '
        "[default: the columns as they stand, with no intercept]",
    ),
    option("--coded", None, "Code the numeric factors to [-1, 1]."),
    option("--precision", "COLUMN", "The column with each row's precision, 1 / variance."),
    option("--family", "NAME", "logistic, probit or poisson, for a locally optimal design."),
    option(
        "--guess",
        "B0,B1,...",
        "The family's coefficients, in order or as NAME=VALUE.",
        values.guess,
    ),
)

text_files = group(
    "Text and spreadsheet files, where they are ambiguous",
    option("--encoding", "NAME", "Such as cp1252."),
    option(
        "--delimiter",
        "CHAR",
        "Between cells. Write tab for a tab.",
        lambda text: "\t" if text in ("tab", "\\t") else text,
    ),
    option("--decimal", "MARK", "A point or a comma."),
    option("--header/--no-header", None, "Whether the first row holds names.", default=None),
    option("--sheet", "NAME", "A workbook's sheet."),
)

running = group(
    "Running",
    option("--max-time", "SECONDS", "Stop after this long.", type=float),
    option("--seed", "N", "The same seed gives the same result.", type=int, default=0),
    option("--threads", "N", "Threads to use.  [default: all cores]", type=int),
    option("--memory-limit", "SIZE", "To cache between passes.  [default: 256MB]"),
    option("--workers", "N", "Scan on N new Dask processes.", type=click.IntRange(1)),
    option("--scheduler", "ADDRESS", "Scan on a running Dask cluster."),
    option(
        "--progress/--no-progress",
        None,
        "On standard error.  [default: on a terminal]",
        default=None,
    ),
)


def take_input(options: dict[str, Any]) -> Any:
    """Remove the options that describe the candidates, and return those."""
    dialect = Dialect(**{name: options.pop(name) for name in Dialect.__annotations__})
    for name in "design", "existing", "region":
        if (files := options.get(name)) is not None:
            files = [files] if isinstance(files, str) else files
            options[name] = PathsIn(files, Dialect(dialect.encoding)) if files else None
    paths, conditions = list(options.pop("inputs")), options.pop("where")
    parts = [*map(values.mixture, options.pop("mixture")), *map(values.factor, options.pop("grid"))]
    if bool(paths) == bool(parts):
        raise InputError("Give the candidates either as INPUT files, or with --grid or --mixture.")
    if not paths:
        joined = " and ".join(f"({each})" if conditions[1:] else each for each in conditions)
        return fw.grid(*parts, where=joined if conditions else None)
    if conditions:
        raise InputError("--where filters a grid, and not the rows of a file.")
    # A shell expands part-* as 1, 10, 2. Number the rows as the quoted pattern would.
    return PathsIn(natural_order(paths) if paths == sorted(paths) else paths, dialect)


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
        options["client"] = keep(
            local_cluster(workers, threads) if workers else joined_cluster(scheduler)
        )
