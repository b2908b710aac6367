"""The names of columns: checking a choice of them, and keeping them clear of our own."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from fwdesign.sources.source import Source
from fwdesign.support.errors import InputError, count_of, unknown


def choose_positions(
    columns: Sequence[str | int] | str, names: Sequence[str], place: str = ""
) -> tuple[int, ...]:
    """The positions of columns that were given by name or by position."""
    if not isinstance(columns, Iterable):
        raise InputError(f"columns must be a list of names or positions, not {columns!r}.")
    positions: list[int] = []
    for column in [columns] if isinstance(columns, str) else columns:
        if isinstance(column, str) and column in names:
            position = names.index(column)
        elif isinstance(column, int | np.integer) and not isinstance(column, bool):
            if not -len(names) <= column < len(names):
                raise InputError(
                    f"There is no column {column}: the input has {count_of(len(names), 'column')}, "
                    "numbered from 0."
                )
            position = int(column) % len(names)
        else:
            raise InputError(unknown("column", column, names, place))
        if position in positions:
            raise InputError(f"Column {names[position]!r} was chosen twice.")
        positions.append(position)
    if not positions:
        raise InputError("No columns were chosen. Name at least one.")
    return tuple(positions)


def offered_columns(source: Source, columns: Sequence[str | int] | None) -> list[str]:
    """Those that the user chose or, with no choice, all that do not label the rows."""
    names = source.names
    if columns is None:
        return [name for name in names if name not in source.labels]
    return [names[k] for k in choose_positions(columns, names, source.label)]


def clear_of(reserved: Collection[str], names: Sequence[str]) -> list[str]:
    """The names, with `_input` added to any that is reserved until it is unique."""
    taken, renamed = {*reserved, *names}, []
    for name in names:
        if name in reserved:
            while name in taken:
                name += "_input"
            taken.add(name)
        renamed.append(name)
    return renamed
