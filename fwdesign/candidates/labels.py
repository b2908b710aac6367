"""Telling labels from numbers that have been spoilt, and one label from its misspelling."""

import re
import unicodedata
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.errors import InputError

#: Among numbers, these stand for a missing value.
MISSING = ["NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "#N/A", "<NA>"]

_PLAIN = r"^\s*[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*$"
#: Also with a currency, a percent sign, brackets or grouped digits.
_DRESSED = r"^[\s(]*[-+\x{2212}]?\p{Sc}?\s*-?[.,]?\d[\d.,'\pZ]*([eE][-+]?\d+)?\s*[%\p{Sc}]?[\s)]*$"
_DATE = r"^\s*\d{1,4}\.\d{1,2}\.\d{1,4}\s*$"


def mostly_numbers(cells: pa.Array) -> bool:
    def matching(pattern: str) -> int:
        return int(pc.match_substring_regex(cells, pattern).true_count)

    return bool(0 < len(cells) - cells.null_count <= 2 * (matching(_DRESSED) - matching(_DATE)))


def first_stray(cells: pa.Array) -> int | None:
    """The position of the first text that is not a plain number."""
    position: int = pc.index(pc.match_substring_regex(cells, _PLAIN), False).as_py()
    return None if position < 0 else position


def refuse_lookalikes(column: str, first_rows: Mapping[object, int]) -> tuple[str, ...]:
    """Refuse levels that differ only in case or spacing. Return notes on any that look missing."""
    seen: dict[str, str] = {}
    for level in (level for level in first_rows if isinstance(level, str)):
        folded = re.sub(r"\s+", " ", unicodedata.normalize("NFKC", level)).strip().casefold()
        if (other := seen.setdefault(folded, level)) != level:
            raise InputError(
                f"Column {column!r} has both {other!r} (row {first_rows[other]}) and {level!r} "
                f"(row {first_rows[level]}). Correct one, or if they do differ, write C({column})."
            )
    blanks = [seen[key] for key in ("", "na", "n/a", "nan", "null", "#n/a") if key in seen]
    return tuple(f"In {column!r}, {blank!r} is a level, not a missing value." for blank in blanks)
