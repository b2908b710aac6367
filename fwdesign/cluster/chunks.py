"""The chunks of a Dask collection, and learning what Dask does not declare of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fwdesign.cluster.lowering import Lowered
from fwdesign.passes.runner import Task
from fwdesign.sources.deferred import Deferred

SHUFFLED = (
    "The Dask input is shuffled, so its rows may come in another order when it is next computed. "
    "Identify them by their columns, and not by their numbers."
)


@dataclass(frozen=True)
class Describe(Task[list[Any]]):
    describe: Callable[[Any], Any]

    def __call__(self, block: Any, index: int) -> tuple[list[Any], None]:
        return [self.describe(block)], None

    def merge(self, results: Sequence[list[Any]]) -> list[Any]:
        return [description for result in results for description in result]


def chunks_of(lowered: Lowered) -> list[Deferred]:
    return [Deferred(lowered.graph, key, _itself) for key in lowered.keys]


def _itself(chunk: Any) -> Any:
    return chunk
