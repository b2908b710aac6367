"""Preparing a formula's text for formulaic.

Every column name is replaced by an alias such as `_v3_`. So no name is ever evaluated, whatever
its spaces, accents or resemblance to a function. Powers are spelled out, since formulaic would
take `x**2` to mean x crossed with itself, which is x.
"""

import itertools
import keyword
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from formulaic.parser.algos.tokenize import tokenize

from fwdesign.errors import InputError, unknown

_ALIAS = re.compile(r"_v(\d+)_")
_WORD = re.compile(
    r"""`(?P<quoted>[^`]*)` | \bQ\(\s*(?P<mark>['"])(?P<patsy>.*?)(?P=mark)\s*\)
      | '[^']*' | "[^"]*" | \d+\.?\d*(?:[eE][-+]?\d+)? | \.\w+
      | (?P<word>[^\W\d]\w*(?:\.\w+)*) (?P<next>\s*(?:\(|=(?!=)))? | (?P<caret>\^)""",
    re.VERBOSE,
)
_SHORTHAND = re.compile(r"\b(linear|quadratic)\b(?:\s*\(((?:[^()]|\([^()]*\))*)\))?")


@dataclass(frozen=True)
class Aliases:
    columns: tuple[str, ...]

    def of(self, column: str) -> str:
        return f"_v{self.columns.index(column)}_"

    def used_in(self, text: str) -> list[str]:
        """The columns that some aliased text mentions, in that order."""
        return [self.columns[int(k)] for k in dict.fromkeys(_ALIAS.findall(text))]

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda match: self.columns[int(match[1])], text)


def with_aliases(text: str, aliases: Aliases, functions: Collection[str], label: str) -> str:
    """Replace the column names in a formula or condition, and `^` by `**`."""
    by_name = {unicodedata.normalize("NFC", column): column for column in aliases.columns}

    def replace(match: re.Match[str]) -> str:
        word, after = match["word"], match["next"] or ""
        name = match["quoted"] if match["patsy"] is None else match["patsy"]
        if name is None and word is None:
            return "**" if match["caret"] else match[0]
        if name is None:
            name, dot, attributes = word, "", ""
            while name not in by_name and "." in name:  # Sepal.Length, but also x.clip(0).
                name, dot, last = name.rpartition(".")
                attributes = dot + last + attributes
            is_column = name in by_name and (dot or not after)
            if not is_column and (name in functions or keyword.iskeyword(name) or "=" in after):
                return match[0]
            if not is_column and after and not dot:
                raise InputError(unknown("function", name, sorted(functions)))
            after = attributes + after
        if name not in by_name:
            spaced = any(not column.isidentifier() for column in aliases.columns)
            hint = " Put `backticks` around a name with spaces or symbols." if spaced else ""
            if re.search(r"(==|!=|\bin\s*[(\[][^)\]]*)\s*$", match.string[: match.start()]):
                hint += f" If it is a level, put it in quotes: {name!r}."
            raise InputError(unknown("column", name, aliases.columns, label) + hint)
        return aliases.of(by_name[name]) + after

    return _WORD.sub(replace, unicodedata.normalize("NFC", text))


def without_shorthand(text: str, default: Sequence[str], numeric: Collection[str]) -> str:
    """Write out `.`, `linear` and `quadratic`, given the aliases that they stand for."""

    def replace(match: re.Match[str]) -> str:
        listed = re.findall(r"(?:[^,()]|\([^()]*\))+", match[2] or "")
        factors = [factor.strip() for factor in listed if factor.strip()] or default
        terms = list(factors)
        if match[1] == "quadratic":
            terms += [f"{a}:{b}" for a, b in itertools.combinations(factors, 2)]
            terms += [
                f"I({factor} ** 2)"
                for factor in factors
                if set(re.findall(r"_v\d+_", factor)) <= set(numeric) and factor[:2] != "C("
            ]
        return f"({' + '.join(terms)})"

    return _SHORTHAND.sub(replace, re.sub(r"(?<![\w.)'\"])\.(?![\w'\"])", "linear", text))


def refuse_arithmetic(text: str, aliases: Aliases, numeric: Collection[str]) -> None:
    """Refuse what reads as arithmetic, such as `(x - 5)**2` or `1 / x`, but would act on terms."""
    tokens = list(tokenize(re.sub(r"\*\*\s*(-[\d.]+|\(-[\d.]+\))", "** 1", text)))
    words = [token.token for token in tokens]
    numbers = {  # other than exponents, and scales as in 2:x
        k
        for k, token in enumerate(tokens)
        if token.kind.value == "value"
        and words[k - 1] not in ("**", ":")
        and words[k + 1 : k + 2] != [":"]
    }

    def refuse(first: int, last: int) -> None:
        shown = aliases.restore(" ".join(words[max(first, 0) : last + 1]))
        raise InputError(
            f"In a formula, operators combine terms, so {shown!r} is not arithmetic. "
            "Put arithmetic inside I(...), as in I((x - 5)**2) or I(1 / x)."
        )

    opened: list[int] = []
    for k, word in enumerate(words):
        if word == "(":
            opened.append(k)
        elif word == ")" and opened:
            first = opened.pop()
            inside = words[first + 1 : k]
            removes_nothing = any(
                each == "-" and inside[at + 1 : at + 2] and inside[at + 1] not in inside[:at]
                for at, each in enumerate(inside)
            )
            one_term = "+" not in inside and bool({"*", ":", "/", "**"}.intersection(inside))
            odd = removes_nothing or one_term or not numbers.isdisjoint(range(first, k))
            if odd and words[k + 1 : k + 2] == ["**"]:
                refuse(first, k + 2)
        elif word == "/" and (k - 1 in numbers or words[k - 1] in numeric):
            refuse(k - 1, k + 1)
    for k in sorted(numbers):
        if words[k] not in ("0", "1"):
            refuse(k - 2, k)


def with_explicit_powers(text: str, aliases: Aliases) -> str:
    """Turn `x**2` into `I(x ** 2)`. A sum to a power keeps its meaning, of interactions."""
    pieces: list[str] = []
    is_factor: list[bool] = []
    tokens = list(
        tokenize(re.sub(r"(_v\d+_)\s*\*\*\s*(-[\d.]+|\(-[\d.]+\))", r"I(\1 ** \2)", text))
    )
    for k, token in enumerate(tokens):
        kind = token.kind.value
        piece, factor = token.token, kind in ("name", "python")
        if piece == ")" and pieces[-2:-1] == ["("] and is_factor[-1]:
            piece, factor = pieces[-1], True
            del pieces[-2:], is_factor[-2:]
        elif kind == "python":
            piece = f"{{{piece}}}"
        elif kind == "value" and pieces[-1:] == ["**"] and is_factor[-2:-1] == [True]:
            base = pieces[-2].strip("{}") if pieces[-2][0] == "{" else pieces[-2]
            piece, factor = f"{{I(({base}) ** {piece})}}", True
            del pieces[-2:], is_factor[-2:]
        following = tokens[k + 1].token if k + 1 < len(tokens) else ""
        if factor and pieces[-2:] in ([piece, ":"], [piece, "*"]) and following != "**":
            name = aliases.restore(piece.strip("{}"))
            raise InputError(
                f"In a formula, {name}{pieces[-1]}{name} means just {name}. "
                f"For its square, write {name}**2."
            )
        pieces.append(piece)
        is_factor.append(factor)
    return " ".join(pieces)
