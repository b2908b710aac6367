"""From a Dask collection to a plain graph that gives the same rows, in order, in every pass."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask._task_spec import convert_legacy_graph
from dask.core import flatten
from distributed import Future, futures_of

from fwdesign.passes.runner import Task

#: Of Dask's ways to shuffle, only this one does not order rows by when they arrive.
REPEATABLE: dict[str, Any] = {"dataframe.shuffle.method": "tasks"}
#: Whether Dask may join partitions of which few columns are wanted.
TUNING = "optimization.tune.active"
#: How the keys begin, in the graphs of the other two ways, "disk" and "p2p", and then of this one.
_RACING_KEYS = "shuffle-partition-", "shuffle-transfer-", "hash-join-transfer-"
_SHUFFLE_KEYS = *_RACING_KEYS, "taskshuffle-", "simpleshuffle-"


class Lowered(NamedTuple):
    collection: Any  # an array has a known width, and one chunk across
    graph: dict[Any, Any]
    keys: list[Any]  # of the chunks, in order
    shuffled: bool
    #: False if a racing shuffle was asked for, or was fixed when a DataFrame became an array.
    repeatable: bool


@dataclass(frozen=True)
class Lower(Task[Lowered]):
    """Its one block is the collection. This may compute, as for the quantiles of `set_index`."""

    tuned: bool = True

    @property
    def settings(self) -> dict[str, Any]:
        """Dask's configuration, while it runs."""
        return REPEATABLE if self.tuned else {**REPEATABLE, TUNING: False}

    def __call__(self, collection: Any, index: int) -> tuple[Lowered, None]:
        if hasattr(collection, "chunks"):
            collection = _in_whole_rows(collection)
            keys = list(flatten(collection.__dask_keys__()))
            names = _names(collection.__dask_graph__())  # Fusing the tasks renames them.
            graph = collection.__dask_optimize__(collection.__dask_graph__(), keys)
        else:
            collection = collection.optimize()
            keys, graph = collection.__dask_keys__(), collection.__dask_graph__()
            names = _names(graph)
        lowered = Lowered(
            collection,
            convert_legacy_graph(dict(graph)),
            keys,
            shuffled=any(name.startswith(_SHUFFLE_KEYS) for name in names),
            repeatable=not any(name.startswith(_RACING_KEYS) for name in names),
        )
        return lowered, None

    def merge(self, results: Sequence[Lowered]) -> Lowered:
        return results[0]


def _in_whole_rows(array: Any) -> Any:
    if any(map(math.isnan, array.shape[1:])):
        array = array.copy().compute_chunk_sizes()
    if max(array.numblocks[1:]) == 1:
        return array
    return array.rechunk(dict.fromkeys(range(1, array.ndim), -1), method="tasks")


def _names(graph: Mapping[Any, Any]) -> set[str]:
    return {str(key[0] if isinstance(key, tuple) else key) for key in graph}


def persisted_parts(collection: Any) -> list[Any]:
    """The futures in a collection. A DataFrame's are found without lowering it."""
    if hasattr(collection, "chunks"):
        sources = [dict(collection.__dask_graph__())]
    else:
        leaves = [step for step in collection.expr.walk() if not step.dependencies()]
        operands = [operand for leaf in leaves for operand in leaf.operands]
        sources = [dict(each) if isinstance(each, Mapping) else each for each in operands]
    return [each for each in futures_of(sources) if isinstance(each, Future)]
