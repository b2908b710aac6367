"""Writing files and objects so that a failure never damages what was there."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fwdesign.support.errors import InputError
from fwdesign.support.remote.faults import AbsentError, DeniedError
from fwdesign.support.remote.urls import WEB, is_url, local_path, protocol_of, shown

if TYPE_CHECKING:
    from fwdesign.support.remote.stores import Location


def check_writable(path: str | os.PathLike[str]) -> None:
    """Of a store, this asks only whether it answers and has the bucket."""
    if not is_url(path):
        writable_file(path)
        return
    with suppress(AbsentError, DeniedError):  # One may be allowed to write, and not to look.
        if _writable_object(path).stamp() is None:
            raise InputError(f"Cannot write {shown(path)!r}: it is a folder.")


def writable_file(path: str | os.PathLike[str]) -> Path:
    """The real location of a local file that is to be written, if it can be."""
    target, name = Path(local_path(path)).resolve(), repr(shown(path))
    if target.exists() and not target.is_file():
        kind = "folder" if target.is_dir() else "device or pipe"
        raise InputError(f"Cannot write {name}: it is a {kind}.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {name}: there is no folder {str(target.parent)!r}.")
    read_only = target.exists() and not os.access(target, os.W_OK)
    if read_only or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {name}: permission denied.")
    return target


def _writable_object(url: str | os.PathLike[str]) -> "Location":
    from fwdesign.support.remote.stores import Location

    if protocol_of(url) in WEB:
        raise InputError(f"Cannot write {shown(url)!r}: a web address can only be read.")
    location = Location.of(os.fspath(url))
    if location.parent is None and location.protocol != "memory":
        raise InputError(f"Cannot write {shown(url)!r}: it is a bucket. Name an object in it.")
    return location


def written_before(path: str | os.PathLike[str]) -> bytes | None:
    """What is in a file or object that is to be written again, if it exists."""
    if not is_url(path):
        target = writable_file(path)
        return target.read_bytes() if target.exists() else None
    location = _writable_object(path)
    try:
        stamp = location.stamp()
    except AbsentError:
        return None
    if stamp is None:
        raise InputError(f"Cannot write {shown(path)!r}: it is a folder.")
    return location.read(stamp)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a local scratch file, and put it in the place of `path` if all goes well."""
    try:
        with _uploading(path) if is_url(path) else _renaming(path) as scratch:
            yield scratch
    except OSError as error:
        raise InputError(f"Cannot write {shown(path)!r}: {error.strerror or error}.") from None


@contextmanager
def _renaming(path: str | os.PathLike[str]) -> Iterator[Path]:
    target = writable_file(path)
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def _uploading(url: str | os.PathLike[str]) -> Iterator[Path]:
    check_writable(url)
    location = _writable_object(url)
    with tempfile.TemporaryDirectory(prefix="fwdesign-") as folder:
        scratch = Path(folder, f"upload{Path(location.name).suffix}")
        yield scratch
        location.upload(str(scratch))
