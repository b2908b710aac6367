"""Letting the time limit and the progress line into loops and waits that know of neither."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from fwdesign.support.errors import InputError

Item = TypeVar("Item")

#: Told what is being done, how many pieces are finished, and how many there are if that is known.
#: It may raise, to abandon the work. The two numbers are equal only when all is over.
Observer = Callable[[str, int, int | None], None]

#: Seconds between looks at the clock, while another thread or machine works.
POLL = 0.1

_observer: ContextVar[Observer] = ContextVar("observer", default=lambda *_: None)


class OutOfTimeError(InputError):
    """`max_time` passed during work without which there is no result."""


class Abandoned(threading.Event):
    """Set by a thread that has stopped waiting, so that those which work for it stop too."""

    def check(self, *_: object) -> None:
        if self.is_set():
            raise CancelledError


@contextmanager
def observing(observer: Observer) -> Iterator[None]:
    """Report this thread's `watched` loops to an observer."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def watched(activity: str, items: Iterable[Item]) -> Iterator[Item]:
    """The items of a loop that may be long. The activity completes "The time ran out while"."""
    observe, done = _observer.get(), 0
    total = len(items) if isinstance(items, Sized) else None
    for item in items:
        observe(activity, done, total)
        yield item
        done += 1
    observe(activity, done, done)


def awaited(future: Future[Item], meanwhile: Callable[[], Any]) -> Item:
    """A future's result. Until there is one, call `meanwhile` now and then, which may raise."""
    while True:
        try:
            future.exception(POLL)
        except TimeoutError:
            meanwhile()
        else:
            return future.result()
