"""The command line's form of `storage_options`. No message here repeats a value."""

import json
from pathlib import Path
from typing import Any

import click

from fwdesign.support.errors import InputError
from fwdesign.support.remote.urls import using_options

_WORDS = {"true": True, "false": False, "null": None, "none": None}
#: Options that are text, even if all their characters are digits.
_TEXTUAL = "key", "secret", "token", "password", "name", "user", "id"


def put_in_force(context: click.Context, _: click.Parameter, items: tuple[str, ...]) -> None:
    """Until the command ends."""
    options: dict[str, Any] = {}
    for item in items:
        if item.startswith("@"):
            options |= _from_file(item[1:])
            continue
        name, equals, text = item.partition("=")
        if not (name and equals):
            raise InputError("Write --storage-option as KEY=VALUE, or as @FILE for a JSON file.")
        *outer, last = name.split(".")
        place = options
        for each in outer:
            place = place.setdefault(each, {})
            if not isinstance(place, dict):
                raise InputError(f"--storage-option gives {each!r} both a value and options.")
        place[last] = _value(last, text)
    context.find_root().with_resource(using_options(options))


def _value(name: str, text: str) -> Any:
    if text.isdecimal() and not name.lower().endswith(_TEXTUAL):
        return int(text)
    return _WORDS.get(text.lower(), text)


def _from_file(path: str) -> dict[str, Any]:
    try:
        options = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path!r}: {error.strerror}.") from None
    except ValueError:
        options = None
    if not isinstance(options, dict):
        raise InputError(f"{path!r} must hold one JSON object of storage options.")
    return options
