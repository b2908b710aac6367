"""Writing files so that a failure never damages what was there."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fwdesign.support.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The real location of a file that is to be written, if it can be."""
    target, name = Path(path).expanduser().resolve(), repr(os.fspath(path))
    if target.exists() and not target.is_file():
        kind = "folder" if target.is_dir() else "device or pipe"
        raise InputError(f"Cannot write {name}: it is a {kind}.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {name}: there is no folder {str(target.parent)!r}.")
    read_only = target.exists() and not os.access(target, os.W_OK)
    if read_only or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {name}: permission denied.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch file beside `path`, and move it into place if all goes well."""
    target = check_writable(path)
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {os.fspath(path)!r}: {error.strerror or error}.") from None
    finally:
        scratch.unlink(missing_ok=True)
