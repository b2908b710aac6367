"""Finding the names of columns in a formula or a condition.

Every column name is replaced by an alias such as `_v3_`. So no name is ever evaluated, whatever
its spaces, accents or resemblance to a function.
"""

import keyword
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

from fwdesign.models.formulas.dialect import CONSTANTS, CURES, DOTTED, refuse_operators
from fwdesign.support.errors import InputError, unknown
from fwdesign.support.lazy import lazy

_ALIAS = re.compile(r"_v(\d+)_")
_WORD = re.compile(
    r"""`(?P<quoted>[^`]*)` | \bQ\(\s*(?P<mark>['"])(?P<patsy>.*?)(?P=mark)\s*\)
      | '[^']*' | "[^"]*" | %in% | (?P<integer>\d+)L\b | \d+\.?\d*(?:[eE][-+]?\d+)? | \.\w+
      | (?P<package>\b(?:splines|stats|base|rsm|dplyr)::)
      | (?P<word>[^\W\d]\w*(?:\.\w+)*) (?P<next>\s*(?:\(|=(?!=)))? | (?P<caret>\^)""",
    re.VERBOSE,
)
#: Text that ends where a level would be written.
_BEFORE_A_LEVEL = re.compile(r"(==|!=|\bref\s*=|\bin%?\s*c?[(\[][^)\]]*)\s*$")


@dataclass(frozen=True)
class Aliases:
    columns: tuple[str, ...]

    @lazy
    def _positions(self) -> dict[str, int]:
        return {column: position for position, column in enumerate(self.columns)}

    def of(self, column: str) -> str:
        return f"_v{self._positions[column]}_"

    def used_in(self, text: str) -> list[str]:
        """The columns that some aliased text mentions, in that order."""
        return [self.columns[int(k)] for k in dict.fromkeys(_ALIAS.findall(text))]

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda match: self.columns[int(match[1])], text)


def is_alias(text: str) -> bool:
    return _ALIAS.fullmatch(text) is not None


def with_aliases(text: str, aliases: Aliases, functions: Collection[str], label: str) -> str:
    """Replace the column names in a formula or condition, and spell R's words as Python does."""
    by_name = {unicodedata.normalize("NFC", column): column for column in aliases.columns}

    def alias(name: str, match: re.Match[str]) -> str:
        if name in by_name:
            return aliases.of(by_name[name])
        message = unknown("column", name, aliases.columns, label)
        if not all(column.isidentifier() for column in aliases.columns):
            message += " Put `backticks` around a name with spaces or symbols."
        if _BEFORE_A_LEVEL.search(match.string[: match.start()]):
            message += f" If it is a level, put it in quotes: {name!r}."
        raise InputError(message)

    def replace_word(match: re.Match[str]) -> str:
        word, after = match["word"], match["next"] or ""
        if "=" in after:  # the name of an argument
            return word.replace(".", "_") + after
        if after and word in DOTTED:
            return word.replace(".", "_") + after
        if after and word in CURES:
            raise InputError(f"{word}() is not supported. {CURES[word]}")
        name = word
        while name not in by_name and "." in name:  # Sepal.Length, but also x.clip(0).
            name = name.rpartition(".")[0]
        is_called = bool(after) and name == word
        if name in by_name and not is_called:
            return alias(name, match) + word.removeprefix(name) + after
        if word in CONSTANTS:
            return CONSTANTS[word] + after
        if name in functions or keyword.iskeyword(name):
            return match[0]
        if word in ("AND", "OR", "NOT", "IN"):  # as in SQL
            return word.lower() + after
        if after:
            raise InputError(unknown("function", word, sorted(functions)))
        return alias(word, match)

    def replace(match: re.Match[str]) -> str:
        if match["word"]:
            return replace_word(match)
        if match["quoted"] is not None:
            return alias(match["quoted"], match)
        if match["patsy"] is not None:
            return alias(match["patsy"], match)
        if match["caret"]:
            return "**"
        if match["package"]:
            return ""
        return match["integer"] or match[0]

    text = unicodedata.normalize("NFC", text)
    refuse_operators(text)
    return _WORD.sub(replace, text)
