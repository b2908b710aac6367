"""The subcommands. Each passes its options to the Python function of the same name."""

from typing import Any

import click

import fwdesign as fw
from fwdesign.cli import shared_options
from fwdesign.cli.block_options import BLOCKS
from fwdesign.cli.diagnostic_options import DIAGNOSTICS, judging
from fwdesign.cli.limit_options import LIMITS, with_limits
from fwdesign.cli.output import carry_out
from fwdesign.cli.parser import Command, Decorator, group, option
from fwdesign.cli.shared_options import CRITERION, JSON, KNOWN, OUTPUT, PLOT, REGION, TOL
from fwdesign.support.errors import InputError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(fw.__version__)
def fwdesign() -> None:
    """Optimal experimental design on very large candidate sets, with a certificate.

    \b
    To try it, with no file:
      fwdesign exact --grid temp=20:80:61 --grid catalyst=Pt,Pd --model quadratic -c D --runs 12

    INPUT has one row for each candidate experiment. It is a Parquet, CSV, TSV, xlsx or .npy file,
    several files, a glob, a folder of Parquet, or a Delta or Iceberg table, by path or URL.

    Exit status: 0 done, 2 bad input, 3 stopped short of the tolerance with the result written.
    """


def command(*own: dict[str, Any], modelled: bool = True) -> Decorator:
    """Make a subcommand with its own options, and then the groups that all have."""
    groups = [shared_options.inputs, group("Options", *own), shared_options.candidates]
    if modelled:
        groups.append(shared_options.model)
    groups += [shared_options.text_files, shared_options.running]

    def apply(function: Any) -> Any:
        for decorator in reversed(groups):
            function = decorator(function)
        return fwdesign.command(cls=Command)(function)

    return apply


@command(
    *(CRITERION, TOL, OUTPUT, PLOT, JSON, REGION),
    option("--max-weight", "W", "The most weight that one row may have.", type=float),
    *KNOWN,
    option(
        "--runs", "N", "How many new runs there will be, for limits and what is known.", type=int
    ),
    *LIMITS,
    option(
        "--method", "NAME", "auto, or the paper's fw, away, best or multiplicative.", default="auto"
    ),
    option("--init", "START", "kh, ky, mv, or the file of an earlier design."),
    option("--eliminate/--no-eliminate", None, "Stop sweeping rows proven useless.", default=True),
    option("--max-iter", "N", "Stop after this many steps.", type=int),
    option("--checkpoint", "FILE", "Save progress here, and resume from it if it exists."),
)
def solve(**options: Any) -> int:
    """Find which candidates to run, and in what proportion."""
    return carry_out(fw.solve, with_limits(options))


@command(
    option(
        "-n --runs", "N", "How many new runs to make, unless the limits are to decide.", type=int
    ),
    CRITERION | {"help": CRITERION["help"].replace(" G,", "")},
    *(OUTPUT, PLOT, JSON),
    option("--replicates/--no-replicates", None, "Whether a row may be run twice.", default=True),
    *(*KNOWN, REGION),
    *(*LIMITS, *BLOCKS),
)
def exact(**options: Any) -> int:
    """Choose the N runs to perform, and write a run sheet.

    With --max-time, the search goes on for that long.
    """
    return carry_out(fw.exact, with_limits(options))


@command(
    option(
        "-d --design",
        "FILE",
        "The runs to judge, one a row, or a saved design. Repeat it to compare several.",
        required=True,
        multiple=True,
    ),
    option("--weights", "COLUMN", "The design's column of weights or numbers of runs."),
    *(CRITERION, TOL, JSON, REGION),
    *DIAGNOSTICS,
    PLOT
    | {"help": "Draw the variance of predictions, correlations and power: .png, .svg or .pdf."},
    *(*LIMITS, *BLOCKS),
)
def evaluate(**options: Any) -> int:
    """Judge a design that you have against the optimum over the candidates."""
    judge = judging(options)
    return carry_out(judge, with_limits(options))


@command(CRITERION, TOL, OUTPUT, JSON, REGION)
def prune(**options: Any) -> int:
    """List the rows that can have weight in an optimal design."""
    return carry_out(fw.prune, options, saves_itself=True)


@command(
    option("--ball", None, "Find the smallest ball."),
    option("--centered", None, "Keep the centre at the origin."),
    option("--q", "Q", "With --centered, maximise phi_Q of the shape.", type=float, default=0.0),
    *(TOL, OUTPUT, PLOT, JSON),
    modelled=False,
)
def ellipsoid(ball: bool, **options: Any) -> int:
    """Find the smallest ellipsoid, or ball, around all the points."""
    if not ball:
        return carry_out(fw.enclosing_ellipsoid, options)
    centered, q = options.pop("centered"), options.pop("q")
    if centered or q != 0:
        raise InputError("--ball has a free centre. For one at the origin: --centered --q -inf.")
    return carry_out(fw.enclosing_ball, options)
