"""A place in a store, with all that another machine needs to reach it."""

import functools
import os
import pickle
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import fsspec

from fwdesign.support.errors import InputError
from fwdesign.support.remote import urls
from fwdesign.support.remote.clients import S3, Client, Stamp, connect, filesystem_class
from fwdesign.support.remote.faults import AbsentError, attempted

#: Clients are dear to make, so this many are kept.
KEPT_CLIENTS = 16

Answer = TypeVar("Answer")

_connecting = threading.Lock()


@functools.lru_cache(KEPT_CLIENTS)
def _client(protocol: str, options: bytes, process: int) -> Client:
    return connect(protocol, pickle.loads(options))


@dataclass(frozen=True, repr=False)
class Location:
    """Its text is the URL without secrets. Failures are retried, and then named."""

    protocol: str
    options: bytes  # pickled
    url: str
    path: str  # as the client writes it

    @classmethod
    def of(cls, url: str, options: Mapping[str, Any] | None = None) -> "Location":
        """With no options, those of the present call."""
        protocol = urls.protocol_of(url)
        assert protocol is not None
        if "::" in url.partition("://")[0] or ("::" in url and url.count("://") > 1):
            raise InputError(f"{urls.shown(url)!r} is a chain of URLs. Give the store's own URL.")
        url = protocol + url[len(protocol) :]
        kind = filesystem_class(protocol)
        own = _options_for(protocol, urls.current_options() if options is None else options)
        try:
            pickled = cloudpickle.dumps(kind._get_kwargs_from_urls(url) | own)
        except (TypeError, pickle.PicklingError):
            raise InputError("storage_options must be values that can be pickled.") from None
        return cls(protocol, pickled, url, kind._strip_protocol(url))

    def __str__(self) -> str:
        return urls.shown(self.url)

    def __repr__(self) -> str:
        return f"<{self}>"

    @property
    def name(self) -> str:
        return str(self).rstrip("/").rpartition("/")[2]

    @property
    def is_on_s3(self) -> bool:
        return self.protocol in S3

    @property
    def checks_versions(self) -> bool:
        """Whether each read makes sure that the object is as it was."""
        return self.protocol in (*S3, *urls.WEB)

    @property
    def parent(self) -> "Location | None":
        """None at the top: a bucket or a host."""
        above = self.url.rstrip("/").rpartition("/")[0]
        if not above.partition("://")[2].strip("/"):
            return None
        return replace(self, url=above, path=self.path.rstrip("/").rpartition("/")[0])

    def __truediv__(self, below: str) -> "Location":
        url, path = (f"{each.rstrip('/')}/{below}" for each in (self.url, self.path))
        return replace(self, url=url, path=path)

    def stamp(self) -> Stamp | None:
        """None for a folder. An AbsentError if there is nothing."""
        return self._ask("read", lambda client: client.stamp(self.path))

    def is_folder(self) -> bool:
        return self._ask("list", lambda client: client.is_folder(self.path))

    def objects(self) -> dict[str, Stamp]:
        """All under this folder, by their paths from it. An object itself has the path ""."""
        try:
            found = self._ask("list", lambda client: client.objects(self.path))
        except AbsentError:
            return {}
        return {path.removeprefix(self.path).lstrip("/"): stamp for path, stamp in found.items()}

    def read(self, stamp: Stamp, start: int = 0, stop: int | None = None) -> bytes:
        end = stamp.size if stop is None else stop

        def request(client: Client) -> bytes:
            content = client.read(self.path, start, end, stamp)
            if len(content) != end - start:
                raise ConnectionError(f"{len(content):,} bytes came, of {end - start:,}")
            return content

        return self._ask("read", request) if end > start else b""

    def upload(self, local: str) -> None:
        """The object appears whole, or not at all."""
        self._ask("write", lambda client: client.upload(local, self.path))

    def _ask(self, verb: str, request: Callable[[Client], Answer]) -> Answer:
        def connected() -> Answer:
            with _connecting:
                client = _client(self.protocol, self.options, os.getpid())
            return request(client)

        scrub = partial(urls.scrubbed, url=self.url, options=pickle.loads(self.options))
        return attempted(connected, verb, str(self), scrub)


def _options_for(protocol: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """A call that uses several stores keys their options by protocol: {"s3": {...}, ...}."""
    known = fsspec.available_protocols()
    if all(name in known and isinstance(each, Mapping) for name, each in options.items()):
        return dict(options.get(protocol, {}))
    return dict(options)
