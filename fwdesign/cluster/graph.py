"""One pass as one Dask graph: a task for each block, and a tree that merges their results."""

import operator
import pickle
import uuid
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask._task_spec import Alias, Task, TaskRef
from dask.optimization import cull

from fwdesign.cluster.payload import call, pack
from fwdesign.passes import runner
from fwdesign.sources.deferred import Deferred
from fwdesign.support import tuning
from fwdesign.support.errors import InputError

#: Up to this many blocks are watched one by one. Of more, the first level of merges is.
MOST_WATCHED = 256
#: A chunk's checksum covers at most this many of its rows.
CHECKED_ROWS = 256

CHANGED = (
    "of the Dask input changed between two passes, so no certificate would hold. "
    "Seed what is random in it, or persist() it first."
)


class LacksColumnsError(InputError):
    """A task wants more of a DataFrame's columns than its chunk was computed with."""


class Merged(NamedTuple):
    result: Any
    #: For each chunk that was computed, a checksum that would show if it differed next time.
    checksums: dict[int, int]


@dataclass
class Plan:
    graph: dict[Any, Any]
    root: Any
    #: Tasks that show progress, each with how many blocks it stands for.
    milestones: dict[Any, int]
    #: For each block, a key whose value is (result, kept). Empty if nothing is cached.
    pairs: dict[int, Any]


def plan(task: runner.Task[Any], items: Mapping[int, Any]) -> Plan:
    """Each item is a block, a `Deferred` one, or a reference to an earlier (result, kept)."""
    token, kind = uuid.uuid4().hex, type(task).__name__.lower()
    graph: dict[Any, Any] = {}
    sources: dict[Any, Any] = {}
    pairs, level = {}, []

    def add(name: str, index: int, *node: Any) -> Any:
        key = f"fwdesign-{name}-{token}", index
        graph[key] = Task(key, *node)
        return key

    work = pack(partial(_work, task))
    for index, item in items.items():
        checksum = None
        if isinstance(item, Deferred):
            sources, checksum = (
                item.graph,
                pack(partial(_checksum, item.wider and item.wider.shared)),
            )
            arguments = pack(item.build), _inlined(sources, item.key)
        elif isinstance(item, TaskRef):
            arguments = pack(operator.itemgetter(1)), item
        else:
            arguments = pack(item), None
        key = add(kind, index, call, work, index, checksum, *arguments)
        if task.fills_cache:  # The cached rows stay put, and only the result travels.
            pairs[index] = key
            key = add("result", index, operator.itemgetter(0), TaskRef(key))
        level.append(key)

    merge = pack(partial(_merge, task))
    milestones = dict.fromkeys(level, 1) if len(level) <= MOST_WATCHED else {}
    while True:
        groups = [level[k : k + tuning.FAN_IN] for k in range(0, len(level), tuning.FAN_IN)]
        level = [add("merge", len(graph), call, merge, *map(TaskRef, group)) for group in groups]
        if not milestones:
            milestones = dict(zip(level, map(len, groups), strict=True))
        if len(level) == 1:
            break
    needed = {key for node in graph.values() for key in node.dependencies if key in sources}
    if needed:
        graph.update(cull(sources, list(needed))[0])
    return Plan(graph, level[0], milestones, pairs)


def _inlined(sources: Mapping[Any, Any], key: Any) -> Any:
    """Compute a chunk in the task that scans it, so that it can never cross the network."""
    node = sources.get(key)
    while isinstance(node, Alias) and node.target != key:
        key = node.target
        node = sources.get(key)
    return node if isinstance(node, Task) else TaskRef(key)


def _work(task: runner.Task[Any], index: int, checksum: Any, payload: Any, value: Any) -> Any:
    """The payload is the block itself, or a function that makes it of `value`."""
    content = pickle.loads(payload[-1])
    block = content if value is None else content(value)
    result, kept = task(block, index)
    checksums = {} if checksum is None else {index: pickle.loads(checksum[-1])(value)}
    merged = Merged(result, checksums)
    return (merged, kept) if task.fills_cache else merged


def _merge(task: runner.Task[Any], *parts: Merged) -> Merged:
    checksums = {index: value for part in parts for index, value in part.checksums.items()}
    results: Sequence[Any] = [part.result for part in parts]
    return Merged(task.merge(results), checksums)


def _checksum(columns: Sequence[str] | None, chunk: Any) -> int:
    """Of some rows, spread over an array or over these columns of a DataFrame."""
    step = len(chunk) // CHECKED_ROWS + 1
    if not hasattr(chunk, "iloc"):
        return zlib.crc32(np.asarray(chunk[::step]).tobytes())
    rows = chunk.iloc[::step] if columns is None else chunk.iloc[::step][list(columns)]
    numbers = rows.select_dtypes("number")
    checksum = zlib.crc32(numbers.to_numpy(np.float64, na_value=np.nan).tobytes())
    for name, column in rows.items():
        if name not in numbers:
            # Only text, of all objects, is sure to be written without its address.
            cells = [c for c in column.tolist() if column.dtype != object or isinstance(c, str)]
            checksum = zlib.crc32(ascii(cells).encode(), checksum)
    return checksum
