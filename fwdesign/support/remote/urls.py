"""Telling a URL from a path, the options that open it, and keeping their secrets out of sight."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from urllib.parse import unquote

from fwdesign.support.errors import InputError

WEB = ("http", "https")
HIDDEN = "***"
#: Shorter text is no secret, and to hide it would garble a message.
LEAST_SECRET = 4

_URL = re.compile(r"(?:[a-z][a-z0-9]+::)*([a-z][a-z0-9+]+)://", re.IGNORECASE)
#: A `?` with no `=` after it is a glob's, unless the URL is for the web. So with `@` and `:`.
_QUERY = re.compile(r"(https?://[^?\s]*|://[^?\s]*(?=\?[^\s/]*=))\?([^\s'\"]+)", re.IGNORECASE)
_LOGIN = re.compile(r"(https?://|://(?=[^/@\s]*:))([^/\s]+)@", re.IGNORECASE)
_HARMLESS_OPTION = re.compile(r"endpoint|region|host", re.IGNORECASE)
_SECRET_VARIABLE = re.compile(r"(AWS|AZURE|GOOGLE)_.*(KEY|SECRET|TOKEN).*")

_options: ContextVar[Mapping[str, Any] | None] = ContextVar("storage_options", default=None)


def protocol_of(given: object) -> str | None:
    """That of a URL, such as "s3". A local path has none, even if it is written as file://."""
    match = _URL.match(given) if isinstance(given, str) else None
    return None if match is None or match[0].lower() == "file://" else match[1].lower()


def is_url(given: object) -> bool:
    return protocol_of(given) is not None


def local_path(given: str | os.PathLike[str]) -> str:
    return os.path.expanduser(re.sub(r"^file:(//(localhost(?=/))?|(?=/))", "", os.fspath(given)))


def shown(given: str | os.PathLike[str]) -> str:
    """A path as it is, or a URL without its login and its query, which may be a signature."""
    text = os.fspath(given)
    return _without_credentials(text) if "://" in text else text


def _without_credentials(text: str) -> str:
    return _LOGIN.sub(r"\1", _QUERY.sub(r"\1", text))


def scrubbed(message: str, url: str, options: Mapping[str, Any]) -> str:
    """A client's or a server's words on one line, without any secret that they repeat."""
    secrets = set(_texts(options))
    secrets.update(text for name, text in os.environ.items() if _SECRET_VARIABLE.fullmatch(name))
    for _, credentials in _QUERY.findall(url) + _LOGIN.findall(url):
        values = [pair.rpartition("=")[2] for pair in re.split("[&:]", credentials)]
        secrets.update(values, map(unquote, values))
    message = _without_credentials(message)
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= LEAST_SECRET:
            message = message.replace(secret, HIDDEN)
    return " ".join(message.split())


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _texts(each)
    elif isinstance(value, Mapping):
        for name, each in value.items():
            if not _HARMLESS_OPTION.search(str(name)):
                yield from _texts(each)


@contextmanager
def using_options(options: object) -> Iterator[None]:
    """Open URLs with these `storage_options`. None leaves in force those of an outer call."""
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"storage_options must be a dict, not {type(options).__name__}.")
    token = _options.set(_options.get() if options is None else options)
    try:
        yield
    finally:
        _options.reset(token)


def current_options() -> Mapping[str, Any]:
    return _options.get() or {}
