"""A file or an object as it was when the solve began, so that any change is noticed."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from fwdesign.support.errors import InputError
from fwdesign.support.remote.faults import AbsentError, ChangedError
from fwdesign.support.remote.requests import answer, answers, begun
from fwdesign.support.remote.urls import local_path, shown
from fwdesign.support.watching import watched

if TYPE_CHECKING:
    from fwdesign.support.remote.clients import Stamp
    from fwdesign.support.remote.stores import Location

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")

Answer = TypeVar("Answer")


class File(ABC):
    """Its text is its name as the user wrote it, without any secret."""

    stamp: tuple[int, object]  # the size, and the time of modification or the version

    @property
    def size(self) -> int:
        return self.stamp[0]

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.name)[1].lower()

    def starts_with(self, magic: bytes) -> bool:
        return self.size >= len(magic) and self.read(0, len(magic)) == magic

    def is_parquet(self) -> bool:
        return self.name.lower().endswith(PARQUET_SUFFIXES) or self.starts_with(b"PAR1")

    def content(self) -> bytes:
        return self.read(0, self.size)

    @abstractmethod
    def place(self) -> str:
        """The same, by whatever name it was reached."""

    @abstractmethod
    def is_at(self, path: str | os.PathLike[str]) -> bool: ...

    @abstractmethod
    def read(self, start: int, stop: int) -> bytes: ...

    @abstractmethod
    def verify(self) -> None:
        """Raise an InputError if it has changed."""


@dataclass(frozen=True)
class LocalFile(File):
    path: str  # absolute, since workers have their own working folders
    shown: str
    stamp: tuple[int, int]

    @classmethod
    def of(cls, path: Path) -> "LocalFile":
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
        return cls(str(path.absolute()), str(path), (status.st_size, status.st_mtime_ns))

    def __str__(self) -> str:
        return self.shown

    def place(self) -> str:
        return os.path.realpath(self.path)

    def is_at(self, path: str | os.PathLike[str]) -> bool:
        return os.path.exists(local_path(path)) and os.path.samefile(local_path(path), self.path)

    def read(self, start: int, stop: int) -> bytes:
        try:
            with open(self.path, "rb") as file:
                file.seek(start)
                return file.read(stop - start)
        except OSError as error:
            raise InputError(f"Cannot read {self.shown!r}: {error.strerror}.") from None

    def verify(self) -> None:
        try:
            status = os.stat(self.path)
        except OSError as error:
            raise InputError(
                f"Cannot see {self.path!r}: {error.strerror}. It must stay in place during the "
                "solve, and on a cluster every worker needs it at this same path."
            ) from None
        if (status.st_size, status.st_mtime_ns) != self.stamp:
            raise ChangedError.of(self.shown)


@dataclass(frozen=True)
class RemoteFile(File):
    location: "Location"
    stamp: "Stamp"
    #: The folder in whose listing it was found. To list that again checks many at once.
    listed_in: "Location | None" = None

    def __str__(self) -> str:
        return str(self.location)

    @property
    def has_etag(self) -> bool:
        """One that changes with the content. A web server's may be made of the time and size."""
        return self.location.is_on_s3 and self.stamp.version is not None

    def place(self) -> str:
        return self.location.url

    def is_at(self, path: str | os.PathLike[str]) -> bool:
        return str(self) == shown(path)

    def read(self, start: int, stop: int) -> bytes:
        try:
            return self.location.read(self.stamp, start, stop)
        except (AbsentError, ChangedError):
            raise
        except InputError:
            self._verify_if_possible()  # One that has shrunk gives short answers.
            raise

    def content(self) -> bytes:
        return answer("reading files", begun(super().content))

    def verify(self) -> None:
        stamp = self.location.stamp()
        if stamp != self.stamp and self.listed_in is not None:  # A listing may word it otherwise.
            stamp = self.location.objects().get("")
        if stamp is None or stamp.size != self.size or self.stamp[1] not in (None, stamp.version):
            raise ChangedError.of(str(self))

    def _verify_if_possible(self) -> None:
        if self.location.checks_versions:
            return
        try:
            self.verify()
        except ChangedError:
            raise
        except InputError:
            pass  # The failure to read says more.


def for_each(
    activity: str, work: Callable[[File], Answer], files: Sequence[File]
) -> Iterator[Answer]:
    """`map(work, files)`, with several under way if they are far off."""
    if any(isinstance(file, RemoteFile) for file in files):
        return answers(activity, work, files)
    return map(work, watched(activity, files))


def verify_all(files: Sequence[File]) -> None:
    """This comes after the solve, and so is not held to the time limit."""
    listings: dict[Location, dict[Location, Stamp]] = {}
    doubtful = []
    for file in files:
        if not isinstance(file, RemoteFile):
            file.verify()
            continue
        folder = file.listed_in
        if folder is not None and folder not in listings:
            listings[folder] = {folder / path: stamp for path, stamp in folder.objects().items()}
        if folder is None or listings[folder].get(file.location) != file.stamp:
            doubtful.append(begun(file.verify))
    for check in doubtful:
        check.result()
