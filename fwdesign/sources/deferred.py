"""Parts and blocks that do not exist until Dask has computed them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple


class Wider(NamedTuple):
    """The chunk of the same rows with all their columns, where a chunk has only `shared` ones."""

    graph: dict[Any, Any]
    key: Any
    shared: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Deferred:
    """Stands for a block that is `build(chunk)`, once a Dask graph has computed the chunk."""

    graph: dict[Any, Any]
    key: Any
    build: Callable[[Any], Any]
    start: int = 0
    size: int = 0
    wider: Wider | None = None

    def placed(self, start: int, size: int, build: Callable[[Any], Any]) -> "Deferred":
        return replace(self, build=build, start=start, size=size)


def mapped(block: Any, change: Callable[[Any], Any]) -> Any:
    """`change(block)`, now or, for a `Deferred` block, once it has been computed."""
    if isinstance(block, Deferred):
        return block.placed(block.start, block.size, partial(_composed, change, block.build))
    return change(block)


def _composed(outer: Callable[[Any], Any], inner: Callable[[Any], Any], chunk: Any) -> Any:
    return outer(inner(chunk))
