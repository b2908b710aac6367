"""The order of a category's levels, which must not depend on how the rows are stored.

An Arrow dictionary may list the levels as the user declared them, or only as they happened to come.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from fwdesign.sources.table import Source


def accidental_orders(given: Any, source: Source) -> frozenset[str]:
    """The columns whose dictionaries declare nothing.

    Those that do are pandas' Categoricals, Polars' Enums, and any that are marked as ordered.
    """
    unordered = frozenset(
        field.name
        for field in source.schema
        if pa.types.is_dictionary(field.type) and not field.type.ordered
    )
    if not unordered or hasattr(given, "iloc"):
        return frozenset()
    if isinstance(given, Mapping):
        return unordered - {str(name) for name, column in given.items() if _declares(column)}
    if hasattr(given, "collect_schema"):  # Polars
        types = given.collect_schema()
        return unordered - {name for name, kind in types.items() if type(kind).__name__ == "Enum"}
    stored = _stored_schema(given, source)
    if stored is None or b"pandas" in (stored.metadata or {}):
        return frozenset()
    enums = {f.name for f in stored if any(key.startswith(b"_PL_ENUM") for key in f.metadata or ())}
    return unordered - enums


def _declares(column: Any) -> bool:
    return type(getattr(column, "dtype", None)).__name__ in ("CategoricalDtype", "Enum")


def _stored_schema(given: Any, source: Source) -> pa.Schema | None:
    """The schema with its writer's metadata."""
    from fwdesign.sources.lakes.parquet import ParquetSource

    if isinstance(source, ParquetSource):
        import pyarrow.parquet as pq

        return pq.read_schema(source.files[0].path)
    schema = getattr(given, "schema", None)
    return schema if isinstance(schema, pa.Schema) else None


def common_order(orders: Sequence[Sequence[Any]]) -> list[Any] | None:
    """The one order that agrees with all of these, each of which may lack some levels."""
    remaining = [list(order)[::-1] for order in orders if order]
    if len(remaining) == 1:
        return list(reversed(remaining[0]))
    waiting = [set(order) for order in remaining]
    merged = []
    while any(remaining):
        firsts = {order[-1] for order in remaining if order}
        for order, levels in zip(remaining, waiting, strict=True):
            firsts -= {level for level in firsts if level in levels and level != order[-1]}
        if len(firsts) != 1:
            return None
        merged.append(firsts.pop())
        for order, levels in zip(remaining, waiting, strict=True):
            if merged[-1] in levels:
                levels.remove(order.pop())
    return merged
