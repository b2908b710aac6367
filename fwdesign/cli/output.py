"""Running a function for a command: what is printed and written, and the exit status."""

import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

from fwdesign.cli import shared
from fwdesign.errors import ConvergenceWarning, count_of, printable
from fwdesign.job import check_output
from fwdesign.results.base import Result, Shown, plain, public_fields

DONE, BAD_INPUT, STOPPED_SHORT = 0, 2, 3


def complain(kind: str, message: str) -> None:
    click.echo(f"{kind}: {printable(message)}", err=True)


def carry_out(
    function: Callable[..., Any], options: dict[str, Any], saves_itself: bool = False
) -> int:
    """Call `function(candidates, **options)` once all that could be wrong has been checked."""
    candidates, as_json, picture = (
        shared.take_input(options),
        options.pop("as_json"),
        options.pop("plot", None),
    )
    output = options.get("output") if saves_itself else options.pop("output", None)
    if output is not None:
        from fwdesign.results.tables import check_table_path

        check_table_path(output)
        for given in candidates, options.get("existing"), options.get("region"):
            check_output(output, given)
    if picture is not None:
        from fwdesign.results.plots import check_picture_path

        check_picture_path(picture)
    shared.set_up(options)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = function(candidates, **options)
    for warning in caught:
        complain("warning", str(warning.message))
    if output is not None and not saves_itself:
        result.save(output)
    if picture is not None:
        result.plot(picture)
    written = [f"Wrote {printable(path)}" for path in (output, picture) if path is not None]
    _show(
        _as_json(result)
        if as_json
        else "\n".join([_as_text(result), *[""] * bool(written), *written])
    )
    return STOPPED_SHORT if any(w.category is ConvergenceWarning for w in caught) else DONE


def _as_json(result: Any) -> str:
    fields = public_fields(result) if isinstance(result, Shown) else {"rows": result.tolist()}
    if isinstance(result, Result):
        fields["table"] = plain(result.to_arrow().to_pylist())
    return json.dumps(fields, allow_nan=False, default=str)


def _as_text(result: Any) -> str:
    if isinstance(result, Shown):
        return str(result)
    shown = " ".join(map(str, result[:200].tolist())) + " ..." * (len(result) > 200)
    return f"Elimination leaves {count_of(len(result), 'row')}: {shown}"


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
