"""Running a function for a command: what is printed and written, and the exit status."""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

from fwdesign.api.job import check_output
from fwdesign.cli import arguments
from fwdesign.results.base import Result, Shown, public_fields
from fwdesign.support.errors import ConvergenceWarning, count_of, printable
from fwdesign.support.remote.urls import shown

DONE, BAD_INPUT, STOPPED_SHORT = 0, 2, 3
MOST_ROW_NUMBERS = 200


def complain(kind: str, message: str) -> None:
    click.echo(f"{kind}: {printable(message)}", err=True)


def carry_out(
    function: Callable[..., Any], options: dict[str, Any], saves_itself: bool = False
) -> int:
    """Call `function(candidates, **options)` once all that could be wrong has been checked."""
    candidates = arguments.take_input(options)
    as_json, picture = options.pop("as_json"), options.pop("plot", None)
    output = options.get("output") if saves_itself else options.pop("output", None)
    _check_paths(output, picture, [candidates, *map(options.get, ("existing", "region", "guess"))])
    arguments.set_up(options)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = function(candidates, **options)
    for warning in caught:
        complain("warning", str(warning.message))
    if output is not None and not saves_itself:
        result.save(output)
    if picture is not None:
        result.plot(picture)
    written = [f"Wrote {printable(shown(path))}" for path in (output, picture) if path is not None]
    if as_json:
        _show(_as_json(result))
    elif written:
        _show("\n".join([_as_text(result), "", *written]))
    else:
        _show(_as_text(result))
    return STOPPED_SHORT if any(w.category is ConvergenceWarning for w in caught) else DONE


def _check_paths(output: str | None, picture: str | None, inputs: list[Any]) -> None:
    if output is not None:
        from fwdesign.reports.tables import check_table_path

        check_table_path(output)
        for given in inputs:
            check_output(output, given)
    if picture is not None:
        from fwdesign.reports.plots import check_picture_path

        check_picture_path(picture)


def _as_json(result: Any) -> str:
    fields = public_fields(result) if isinstance(result, Shown) else {"rows": result.tolist()}
    if isinstance(result, Result):
        from fwdesign.reports.json_cells import json_rows

        fields["table"] = json_rows(result.to_arrow())
    return json.dumps(fields, allow_nan=False, default=str)


def _as_text(result: Any) -> str:
    if isinstance(result, Shown):
        return str(result)
    numbers = " ".join(map(str, result[:MOST_ROW_NUMBERS].tolist()))
    if len(result) > MOST_ROW_NUMBERS:
        numbers += " ..."
    return f"Elimination leaves {count_of(len(result), 'row')}: {numbers}"


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
