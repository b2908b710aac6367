"""Telling labels from numbers that have been spoilt, and one label from its misspelling."""

import re
import unicodedata
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.sources.source import Part, Source, typed_name
from fwdesign.support import tuning
from fwdesign.support.arrow import is_number
from fwdesign.support.errors import InputError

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
    """Refuse levels that differ only in case, spacing or a last full stop.

    Return notes on any that look missing.
    """
    seen: dict[str, str] = {}
    for level in (level for level in first_rows if isinstance(level, str)):
        folded = re.sub(r"\s+", " ", unicodedata.normalize("NFKC", level)).strip().casefold()
        folded = re.sub(r"(?<=\w)\.$", "", folded)
        if (other := seen.setdefault(folded, level)) != level:
            raise InputError(
                f"Column {column!r} has both {other!r} (row {first_rows[other]}) and {level!r} "
                f"(row {first_rows[level]}). Correct one, or if they do differ, write C({column})."
            )
    blanks = [seen[key] for key in ("", "na", "n/a", "nan", "null", "#n/a") if key in seen]
    return tuple(f"In {column!r}, {blank!r} is a level, not a missing value." for blank in blanks)


def refuse_merged_labels(source: Source, column: str) -> None:
    """Refuse a category in which labels such as 1.10 and 1.1 have been read as one number."""
    if column not in source.as_typed or not is_number(source.schema.field(column).type):
        return
    first_spellings: dict[object, tuple[str, int]] = {}
    for part in source.parts:
        assert isinstance(part, Part)  # Files keep their text, and Dask's collections do not.
        start = part.start
        for batch in part.read([column, typed_name(column)], tuning.INSPECTION_ROWS):
            typed = batch[typed_name(column)]
            for k in pc.index_in(typed.unique(), typed).to_pylist():
                number, text, row = batch[column][k].as_py(), typed[k].as_py(), start + k
                other, other_row = first_spellings.setdefault(number, (text, row))
                if number is not None and other != text:
                    raise InputError(
                        f"The category {column!r} has both {other!r} (row {other_row}) and "
                        f"{text!r} (row {row}), which are one number. If they are one level, "
                        "write them alike. If they are two, put a letter before each label."
                    )
            start += len(batch)
