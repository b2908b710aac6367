"""The options for blocks and split plots."""

from fwdesign.cli import values
from fwdesign.cli.parser import option


def _blocks(text: str) -> int | list[int] | str:
    items = values.names(text)
    if not all(item.isdecimal() for item in items):
        return text
    return int(items[0]) if len(items) == 1 else [int(item) for item in items]


BLOCKS = (
    option("--blocks", "N|SIZES", "How many equal blocks there are, or their sizes.", _blocks),
    option("--block-variance", "RATIO", "For random blocks: between over within.", type=float),
    option("--hard-to-change", "A,B,...", "Factors constant within a block.", values.names),
)
