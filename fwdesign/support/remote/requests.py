"""Making several requests at once, and waiting for them within the time limit."""

import functools
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from fwdesign.support.watching import awaited, watched

#: Requests in flight, in one process.
MOST_AT_ONCE = 32

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(MOST_AT_ONCE, "fwdesign-request")


def begun(request: Callable[..., Answer], *arguments: Any) -> Future[Answer]:
    """The request must not wait for another that is begun in this way."""
    return _threads(os.getpid()).submit(request, *arguments)


def answer(activity: str, future: Future[Answer]) -> Answer:
    return awaited(future, lambda: next(watched(activity, itertools.repeat(None))))


def answers(
    activity: str, request: Callable[[Item], Answer], items: Sequence[Item]
) -> Iterator[Answer]:
    """`map(request, items)`, with several under way."""
    waiting = iter(items)
    queue = deque(begun(request, item) for item in itertools.islice(waiting, MOST_AT_ONCE))
    try:
        for _ in watched(activity, items):
            yield answer(activity, queue.popleft())
            queue.extend(begun(request, item) for item in itertools.islice(waiting, 1))
    finally:
        for future in queue:
            future.cancel()
