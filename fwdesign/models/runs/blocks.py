"""The run sheet's column of blocks."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

BLOCK = "block"
#: Reading a sheet leaves this note, and whoever does allow for its blocks takes it away.
BLOCKS_IGNORED = (
    f"The run sheet has a column {BLOCK!r}, which was ignored. To use it, give blocks= (--blocks)."
)
#: Larger numbers are dates or codes, and no count to go on from.
MOST_COUNTED = 10**6


def highest_label(cells: "pa.ChunkedArray") -> int:
    """Of a column that numbers blocks or choice sets. It is 0 if they have names instead."""
    numbers = [cell for cell in cells.unique().to_pylist() if isinstance(cell, int | float)]
    return int(max((cell for cell in numbers if 0 < cell < MOST_COUNTED), default=0))
