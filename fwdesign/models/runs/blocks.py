"""The run sheet's column of blocks."""

BLOCK = "block"
#: Reading a sheet leaves this note, and whoever does allow for its blocks takes it away.
BLOCKS_IGNORED = (
    f"The run sheet has a column {BLOCK!r}, which was ignored. To use it, give blocks= (--blocks)."
)
