"""Options that several commands take, and the groups in which the help lists them."""

import click

from fwdesign.cli import model_options, storage_options, values
from fwdesign.cli.parser import group, option

CRITERION = option(
    "-c --criterion",
    "NAME",
    "A, D, E, G, I, phi:P, c:C1,C2,..., linear:FILE, ds:TERM,TERM,..., or linear:EXPRESSION;... "
    "for functions of the parameters.",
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
OUTPUT = option(
    "-o --output", "FILE", "Write the result: Parquet, .xlsx for the lab, .csv or .tsv."
)
PLOT = option("--plot", "FILE", "Draw the result: .png, .svg or .pdf.")
JSON = option("--json as_json", None, "Print one JSON object, and no summary.")

inputs = click.argument("inputs", metavar="INPUT...", nargs=-1)

candidates = group(
    "Candidates",
    option(
        "--grid",
        "NAME=LEVELS",
        "A factor, in place of INPUT: temp=20:80 (a range), temp=20:80:61 (61 levels) or "
        "catalyst=Pt,Pd. Give one for each factor, or x1..x60=-1,1 for many alike.",
        multiple=True,
    ),
    option(
        "--mixture",
        "A,B,C[:STEPS[:TOTAL]]",
        "Parts that sum to TOTAL, or 1. With no STEPS, as in A,B,C::100, they are continuous.",
        multiple=True,
    ),
    option("--bounds", "PART=LOW:HIGH", "The least and most of a mixture's part.", multiple=True),
    option(
        "--where",
        "CONDITION",
        'The rows or combinations allowed: "temp + 2 * time < 100". If repeated, all must hold.',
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
    option("--group", "COLUMN", "The rows that share a value of it are one candidate."),
    option(
        "--choices",
        "SIZE",
        "The rows are profiles, and the candidates are the sets of SIZE different ones.",
        type=int,
    ),
    option("--coded", None, "Code the numeric factors to [-1, 1]."),
    option("--precision", "COLUMN", "The column with each row's precision, 1 / variance."),
    option("--family", "NAME", "logistic, probit, poisson or multinomial."),
    *(model_options.NONLINEAR, model_options.GUESS, model_options.ROBUST),
)

text_files = group(
    "Text and spreadsheet files, where they are ambiguous",
    option("--encoding", "NAME", "Such as cp1252."),
    option(
        "--delimiter",
        "CHAR",
        "Between cells. Write tab for a tab.",
        values.delimiter,
    ),
    option("--decimal", "MARK", "A point or a comma."),
    option("--header/--no-header", None, "Whether the first row holds names.", default=None),
    option("--sheet", "NAME", "A workbook's sheet of candidates."),
    option("--runs-sheet", "NAME", "The sheet for --existing or --design."),
)

running = group(
    "Running",
    option(
        "--storage-option",
        "KEY=VALUE",
        "For the client of any URL: anon=true, client_kwargs.region_name=eu-west-1. Keys are "
        "safer in the environment, or in a JSON file given as @FILE. It may be repeated.",
        multiple=True,
        is_eager=True,  # Other options read files as they are parsed.
        expose_value=False,
        callback=storage_options.put_in_force,
    ),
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
