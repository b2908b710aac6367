"""An object as a file for PyArrow to read, of which only some byte ranges are fetched, ahead."""

import bisect
import io
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import Future

import pyarrow as pa

from fwdesign.sources.lakes.files import File
from fwdesign.support.remote.requests import answer, begun

#: About the most bytes that one reader holds. Ranges that come to more are streamed.
WINDOW = 32 << 20
#: A request asks for at most this many bytes, and when streaming for at least this many.
LARGEST_REQUEST, LEAST_REQUEST = 16 << 20, 1 << 17
#: Unwanted bytes are fetched to join two ranges if they are at most this share of the next one,
GAP_SHARE = 1 / 8
#: or so few that a request's headers are as long.
NEGLIGIBLE_GAP = 1 << 10


class Spares:
    """What the first sample fetched, which the first pass will want. They fill one window."""

    def __init__(self) -> None:
        self._held: dict[tuple[File, range], Future[bytes]] = {}
        self._lock = threading.Lock()

    def keep(self, file: File, piece: range, request: Future[bytes]) -> None:
        with self._lock:
            if len(piece) + sum(len(each) for _, each in self._held) <= WINDOW:
                self._held[file, piece] = request

    def take(self, file: File, piece: range) -> Future[bytes] | None:
        with self._lock:
            return self._held.pop((file, piece), None)


class RangeFile(io.RawIOBase):
    """`columns` holds, for each column, the ranges of its chunks in the order of reading.

    If they fit the window, all are asked for at once. If not, each column has the piece that is
    being read and the next. It takes what it can from `spares`, and if it `gives`, adds to them.
    """

    def __init__(
        self, file: File, columns: Sequence[Sequence[range]], spares: Spares | None, gives: bool
    ) -> None:
        self.file, self.position, self.spares, self.gives = file, 0, spares, gives
        chunks = [chunk for column in columns for chunk in column]
        self.is_streamed = sum(map(len, chunks)) > WINDOW
        if self.is_streamed:
            step = min(max(WINDOW // (2 * len(columns)), LEAST_REQUEST), LARGEST_REQUEST)
            lanes = [_cut(column, step) for column in columns]
        else:
            lanes = [[piece] for piece in _cut(_joined(chunks), LARGEST_REQUEST)]
        self.places = {piece: (lane, k) for lane in lanes for k, piece in enumerate(lane)}
        self.pieces = sorted(self.places, key=lambda piece: piece.start)
        self.starts = [piece.start for piece in self.pieces]
        self.held: dict[range, Future[bytes]] = {}
        for lane in filter(None, lanes):
            self._ask(lane[0])

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.file.size}
        self.position = origin[whence] + offset
        return self.position

    def read(self, size: int = -1) -> bytes:
        return self.read_buffer(self.file.size if size < 0 else size).to_pybytes()

    def read_buffer(self, size: int) -> pa.Buffer:
        """PyArrow prefers this method, which need not copy."""
        stop, found = min(self.position + size, self.file.size), []
        while self.position < stop:
            found.append(self._from(self.position, stop))
            self.position += len(found[-1])
        return pa.py_buffer(found[0] if len(found) == 1 else b"".join(found))

    def close(self) -> None:
        for piece, request in self.held.items():
            if self.spares and self.gives and request.done() and not request.exception():
                self.spares.keep(self.file, piece, request)
            request.cancel()
        self.held.clear()
        super().close()

    def _from(self, start: int, stop: int) -> memoryview:
        """As many of these bytes as lie in one piece."""
        k = bisect.bisect_right(self.starts, start) - 1
        if k < 0 or start not in self.pieces[k]:  # PyArrow reads past some old writers' chunks.
            return memoryview(self.file.read(start, stop))
        piece = self.pieces[k]
        request = self._ask(piece)
        lane, place = self.places[piece]
        if place > 0:
            self.held.pop(lane[place - 1], None)
        if place + 1 < len(lane):
            self._ask(lane[place + 1])
        return memoryview(answer("fetching", request))[start - piece.start : stop - piece.start]

    def _ask(self, piece: range) -> Future[bytes]:
        if piece not in self.held:
            spare = self.spares.take(self.file, piece) if self.spares else None
            self.held[piece] = spare or begun(self.file.read, piece.start, piece.stop)
        return self.held[piece]


def _joined(chunks: Iterable[range]) -> list[range]:
    joined: list[range] = []
    for chunk in sorted(chunks, key=lambda chunk: chunk.start):
        if joined and chunk.start - joined[-1].stop <= max(NEGLIGIBLE_GAP, GAP_SHARE * len(chunk)):
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, chunk.stop))
        else:
            joined.append(chunk)
    return joined


def _cut(chunks: Iterable[range], step: int) -> list[range]:
    return [chunk[k : k + step] for chunk in chunks for k in range(0, len(chunk), step)]
