"""What the command prints and writes, and how it exits."""

import json
import sys
from typing import Any

import click

from fwdesign.errors import printable
from fwdesign.history import Status
from fwdesign.results.design import public_fields

DONE, BAD_INPUT, STOPPED_SHORT = 0, 2, 3


def complain(kind: str, message: str) -> None:
    click.echo(f"{kind}: {printable(message)}", err=True)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def deliver(result: Any, output: str | None, as_json: bool) -> int:
    """Save and print a result, and return the exit status."""
    if output is not None:
        result.save(output)
    if as_json:
        show(json.dumps(public_fields(result), allow_nan=False))
    else:
        show(f"{result}" + ("" if output is None else f"\n\nWrote {printable(output)}"))
    return DONE if result.status is Status.optimal else STOPPED_SHORT
