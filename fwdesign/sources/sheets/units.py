"""Units of measurement, in the cells of a column or in a row under the header.

A unit is only ever set aside. No number is converted, and so 5% is 5.
"""

import re
import unicodedata
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from fwdesign.sources.labels import mostly_numbers

_SYMBOL = (
    r"[pnuμmcdhkMG]?(?:g|m|s|[lL]|M|mol|Pa|bar|V|W|Wh|J|Hz|N|K|S|Ω|[oO]hm|eV|Da|cal|Gy|U|eq)"
    r"|[pnuμmk]Ah?|[kKMGT]i?B|[°º] ?[CFK]?|deg ?[CF]?|C|F|(?:wt|vol|mol|at)?\.? ?[%‰]|h|d|t|x"
    r"|pp[mbt]|rpm|RPM|psi|atm|[tT]orr|mmHg|rad|dB|cP|IU|ft|in|oz|mph|ha|cc|px|USD|EUR|GBP|CHF"
)
_WORD = (
    r"(?i:sec|second|min|minute|hr|hour|day|wk|week|month|yr|year|lb|gram|lit(?:er|re)|met(?:er|re)"
    r"|degree|celsius|kelvin|fahrenheit|molar|percent|volt|watt|unit|count|cycle)"
)
_KNOWN = re.compile(rf"(?:1?/)?(?:{_SYMBOL}|{_WORD}s?)(?:\^?[-\u2212]?\d)?(?:\s*[/·* ]\s*\S+)?")
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF"
_AMOUNT = r"[-+\x{2212}]?[.,]?\d(?:[\d.,'\x{2019}]|\pZ\d)*(?:[eE][-+]?\d+)?"
_QUANTITY = (
    rf"^(?P<sign>[-+\x{{2212}}]?)(?P<before>{_CURRENCY}|)\pZ*(?P<amount>{_AMOUNT})"
    r"(?P<after>\pZ*[\pL\p{Sc}\p{So}%‰/].{0,19}|)$"
)


class Quantities(NamedTuple):
    amounts: pa.Array  # the cells, without the column's unit wherever they have it
    unit: str
    #: The first cell that does not have that unit.
    odd_row: int | None


def is_unit(text: str) -> bool:
    """Whether this is a unit that we know, a currency, or anything in brackets."""
    text = unicodedata.normalize("NFKC", text).strip()
    bracketed = re.fullmatch(r"[(\[][^\d].*[)\]]", text)
    currency = any(unicodedata.category(character) == "Sc" for character in text)
    return bool(bracketed or currency or _KNOWN.fullmatch(text))


def standard_spelling(unit: str) -> str:
    """The same for °C, (° C) and ºC, for µl and uL, and for day and days."""
    unit = unicodedata.normalize("NFKC", unit.replace("º", "°"))
    unit = re.sub(r"[\s()\[\]]", "", unit).replace("μ", "u")
    unit = re.sub(r"^deg(?=[CF])", "°", unit)
    unit = re.sub(r"\b([numcd]?)l\b", r"\1L", unit)
    return re.sub(r"(?<=[a-z]{2})s$", "", unit)


def split_units(cells: pa.Array) -> Quantities | None:
    """None unless the cells are mostly numbers with a unit, rather than labels such as 2B."""
    parts = pc.extract_regex(cells, _QUANTITY)
    sign, before, amount, after = parts.flatten()
    written = pc.binary_join_element_wise(before, after, "")
    counts = {each["values"]: each["counts"] for each in written.value_counts().to_pylist()}
    units = [text for text in counts if text]
    if not units:
        return None
    commonest = max(units, key=counts.__getitem__)
    alike = [text for text in units if standard_spelling(text) == standard_spelling(commonest)]
    has_it = pc.is_in(written, pa.array(alike))
    present = len(cells) - cells.null_count
    mostly_known = 2 * sum(counts[text] for text in units if is_unit(text)) > present
    one_word_after_all = has_it.true_count == present and commonest[0].isspace()
    if not (mostly_known or one_word_after_all):
        return None
    amounts = pc.coalesce(pc.binary_join_element_wise(sign, amount, ""), cells)
    odd_row = pc.index(pc.and_not(cells.is_valid(), has_it), True).as_py()
    return Quantities(amounts, commonest.strip(), None if odd_row < 0 else odd_row)


def holds_numbers(cells: pa.Array) -> bool:
    """Whether a column is mostly numbers, with or without a unit."""
    return mostly_numbers(cells) or split_units(cells) is not None


def is_number_among(cell: str | None, column: pa.Array) -> bool:
    """Whether a cell is a number, or a quantity in a column of quantities."""
    alone = pa.array([cell], pa.string())
    if mostly_numbers(alone):
        return True
    return split_units(alone) is not None and split_units(column) is not None
