"""A table of draws of the parameters, as a sampler or a spreadsheet leaves it."""

import re
from typing import Any, NamedTuple

import pyarrow as pa

from fwdesign.sources.opening import computed, open_input
from fwdesign.sources.source import Part
from fwdesign.support.arrays import Floats
from fwdesign.support.arrow import is_number, to_floats
from fwdesign.support.errors import InputError, listing

#: Stan's diagnostics, such as lp__, the counters of R's package posterior, and an index that
#: pandas has read back as a column.
_BOOKKEEPING = re.compile(r"\w+__|\.(chain|iteration|draw)|Unnamed: 0(\.\d+)?")


class Draws(NamedTuple):
    columns: dict[str, Floats]
    is_named: bool
    notes: tuple[str, ...]


def read_draws(given: Any, most: int) -> Draws:
    try:
        return _read(given, most)
    except InputError as error:
        raise type(error)(f"In the guess: {error}") from None


def _read(given: Any, most: int) -> Draws:
    source = open_input(computed(given))
    if not 0 < source.count <= most:
        raise InputError(f"There are {source.count:,} draws, and must be from 1 to {most:,}.")
    offered = [name for name in source.names if name not in source.labels]
    names = [name for name in offered if not _BOOKKEEPING.fullmatch(name)]
    if not names:
        raise InputError("No column holds the draws of a parameter.")
    source.require(names)
    for name in names:
        if not is_number(source.schema.field(name).type):
            stray = (source.strays or {}).get(name, f"Column {name!r} does not hold numbers")
            raise InputError(f"{stray.removesuffix('.')}. Each column must be a parameter's draws.")
    parts = [part for part in source.parts if isinstance(part, Part)]
    table = pa.Table.from_batches([batch for part in parts for batch in part.read(names, most)])
    columns = {name: to_floats(table[name].combine_chunks()) for name in names}

    notes = list(source.notes)
    if others := [name for name in offered if name not in names]:
        notes.append(f"Passed over {listing(others)}, which are not parameters.")
    positions = [str(k) for k in range(len(names))]
    is_named = source.named and source.has_header and names != positions
    if not is_named:
        columns = dict(zip(positions, columns.values(), strict=True))
    return Draws(columns, is_named, tuple(f"In the guess: {note}" for note in notes))
