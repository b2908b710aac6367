"""The subcommands. Each passes its options to the function of the same name."""

import json
import warnings
from typing import Any

import click

from fwdesign import api
from fwdesign.cli import shared
from fwdesign.cli.output import DONE, STOPPED_SHORT, complain, deliver, show
from fwdesign.errors import ConvergenceWarning, count_of
from fwdesign.job import check_output
from fwdesign.version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__)
def fwdesign() -> None:
    """Optimal experimental design on very large candidate sets, with a certificate.

    Exit status: 0 done, 2 bad input, 3 stopped short of the tolerance with the result written.
    """


@fwdesign.command()
@shared.candidates
@shared.criterion
@shared.tol
@shared.output
@click.option(
    "--method",
    default="auto",
    show_default=True,
    metavar="NAME",
    help="auto, or one of the paper's: fw, away, best, multiplicative.",
)
@click.option("--init", metavar="START", help="kh, ky, mv, or the file of an earlier design.")
@click.option("--eliminate/--no-eliminate", default=True, help="Drop rows proven useless.")
@click.option("--max-iter", type=int, help="Stop after this many steps.")
@click.option("--checkpoint", metavar="FILE", help="Save progress here, and resume if it exists.")
@shared.running
def solve(inputs: list[str], output: str | None, as_json: bool, init: Any, **options: Any) -> int:
    """Find which candidates to run, and in what proportion.

    INPUT is a Parquet or .npy file with one row for each candidate, or several Parquet files, a
    folder or a glob.
    """
    if output is not None:
        check_output(output, inputs)
    if init is not None and not init.isalpha():
        init = api.load(init)
    return deliver(api.solve(inputs, init=init, **shared.prepared(options)), output, as_json)


@fwdesign.command()
@shared.candidates
@shared.criterion
@shared.tol
@shared.output
@shared.running
def prune(inputs: list[str], output: str | None, as_json: bool, **options: Any) -> int:
    """List the rows that can have weight in an optimal design."""
    with warnings.catch_warnings(record=True) as caught:
        rows = api.prune(inputs, output=output, **shared.prepared(options)).tolist()
    for warning in caught:
        complain("warning", str(warning.message))
    if as_json:
        show(json.dumps({"rows": rows}))
    else:
        shown = " ".join(map(str, rows[:200])) + (" ..." if len(rows) > 200 else "")
        show(f"Elimination leaves {count_of(len(rows), 'row')}: {shown}")
    return STOPPED_SHORT if any(w.category is ConvergenceWarning for w in caught) else DONE
