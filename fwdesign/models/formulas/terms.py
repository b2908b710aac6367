"""Expanding a formula into its terms, and stopping as soon as there are too many.

The operators and the order of the terms are those of the formulaic library. Its own expansion
cannot be stopped, and takes minutes over (a + b + ...)**6. Unlike there, `x**2` is a square.
"""

import ast
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple, NoReturn

from fwdesign.models.formulas import dialect
from fwdesign.models.formulas.aliases import Aliases
from fwdesign.support.errors import InputError

MOST_REGRESSORS = 2000
#: A part of a formula may have more terms than the whole, since some may yet be subtracted.
MOST_TERMS = 4 * MOST_REGRESSORS

#: Whether each word stands for main effects, for all pairs, and for squares.
SHORTHAND = {
    "linear": (True, False, False),
    "quadratic": (True, True, True),
    "quad": (True, True, True),  # AlgDesign's
    "FO": (True, False, False),  # rsm's, as are those below
    "TWI": (False, True, False),
    "PQ": (False, False, True),
    "SO": (True, True, True),
}

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NAME = re.compile(r"[^\W\d][\w.]*")
_OPERATOR = re.compile(r"\*\*|%in%|[<>=!]=|\S")
_BRACKET = re.compile(dialect.STRING + r"|[()\[\]{}]")


class Term(NamedTuple):
    """A product of factors, each a Python expression. The intercept has none."""

    factors: tuple[str, ...]
    scale: float = 1.0


class _Sum(NamedTuple):
    terms: list[Term]
    is_factor: bool = False  # one factor alone, so that its power is arithmetic
    is_arithmetic: bool = False  # such as (x - z), whose power would not be what it seems
    drops_intercept: bool = False


def too_many(count: int) -> InputError:
    return InputError(
        f"The formula has at least {count:,} regressors, past the limit of {MOST_REGRESSORS:,}. "
        "Use fewer factors or levels, or interactions of a lower order."
    )


def expand(
    text: str, aliases: Aliases, default: Sequence[str], numeric: Collection[str]
) -> list[Term]:
    """The terms of some aliased text, by degree. `.` stands for the aliases in `default`.

    Raises SyntaxError if the text is no formula.
    """
    terms = _Parser(text, aliases, default, numeric).formula()
    if len(terms) > MOST_REGRESSORS:
        raise too_many(len(terms))
    return sorted(terms, key=lambda term: len(term.factors))


def _tokens(text: str) -> Iterator[str]:
    """Numbers, operators and parentheses. A call, or anything in braces, is one token."""
    start = 0
    while start < len(text):
        if text[start].isspace():
            start += 1
            continue
        if text[start] == "{":
            end = _after_brackets(text, start)
        elif (name := _NAME.match(text, start)) and name[0] != "in":
            end = name.end()
            while text[end:].lstrip()[:1] in ("(", "["):
                end = _after_brackets(text, end)
                if text[end : end + 1] == "." and (method := _NAME.match(text, end + 1)):
                    end = method.end()
        else:
            match = name or _NUMBER.match(text, start) or _OPERATOR.match(text, start)
            assert match
            end = match.end()
        yield text[start:end]
        start = end


def _after_brackets(text: str, start: int) -> int:
    depth = 0
    for match in _BRACKET.finditer(text, start):
        if match[0] in "([{":
            depth += 1
        elif match[0] in ")]}":
            depth -= 1
            if depth == 0:
                return match.end()
    raise SyntaxError("a bracket is never closed")


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        if found.setdefault(frozenset(term.factors), term).scale != term.scale:
            raise SyntaxError("a term comes twice, with different multiples")
        if len(found) > MOST_TERMS:
            raise too_many(len(found))
    return list(found.values())


def _times(first: Term, second: Term) -> Term:
    return Term(tuple(dict.fromkeys(first.factors + second.factors)), first.scale * second.scale)


def _interactions(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(_times(first, second) for first in left for second in right)


def _within(outer: list[Term], inner: list[Term]) -> list[Term]:
    """The interactions of the inner terms with all the outer factors at once."""
    factors = dict.fromkeys(factor for term in outer for factor in term.factors)
    return _interactions([Term(tuple(factors))], inner)


def _power(factor: str, exponent: str) -> str:
    return ast.unparse(ast.parse(f"I(({factor}) ** {exponent})"))


class _Parser:
    """By recursive descent. Each method reads what binds more tightly than the one before."""

    def __init__(
        self, text: str, aliases: Aliases, default: Sequence[str], numeric: Collection[str]
    ) -> None:
        self.tokens = list(_tokens(text))
        self.position = 0
        self.aliases, self.default, self.numeric = aliases, default, numeric

    def formula(self) -> list[Term]:
        if not self.tokens:
            return [Term(())]
        whole = self._sum([Term(())])
        if self._next():
            self._refuse_token()
        return whole.terms

    def _sum(self, start_with: list[Term]) -> _Sum:
        terms = {frozenset(term.factors): term for term in start_with}
        parts: list[_Sum] = []
        is_arithmetic = drops_intercept = False
        while not parts or self._next() in ("+", "-"):
            subtract = False
            while self._next() in ("+", "-"):
                subtract ^= self._take() == "-"
            first = self.position
            part = self._product()
            parts.append(part)
            if part.terms == [Term((), 0.0)]:  # + 0 is - 1
                part, subtract = _Sum([Term(())]), not subtract
            if part.drops_intercept and not subtract:
                terms.pop(frozenset(), None)
                drops_intercept = True
            for term in part.terms:
                key = frozenset(term.factors)
                if not key:
                    if term.scale != 1:
                        self._refuse_arithmetic(first - 2)
                    is_arithmetic, drops_intercept = True, subtract
                if subtract:
                    is_arithmetic |= terms.pop(key, None) is None
                elif terms.setdefault(key, term).scale != term.scale:
                    raise SyntaxError("a term comes twice, with different multiples")
            if len(terms) > MOST_TERMS:
                raise too_many(len(terms))
        if len(parts) == 1 and not (start_with or is_arithmetic):
            return parts[0]
        return _Sum(list(terms.values()), False, is_arithmetic, drops_intercept)

    def _product(self) -> _Sum:
        return self._chain(("*", "/", "in", "%in%"), self._interaction)

    def _interaction(self) -> _Sum:
        return self._chain((":",), self._power)

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], _Sum]) -> _Sum:
        first = self.position
        left = operand()
        last = left
        while self._next() in operators:
            operator = self._take()
            right = operand()
            self._check_operands(operator, last, right, first)
            if operator == ":":
                terms = _interactions(left.terms, right.terms)
            elif operator == "*":
                both = _interactions(left.terms, right.terms)
                terms = _distinct([*left.terms, *right.terms, *both])
            elif operator == "/":
                terms = _distinct([*left.terms, *_within(left.terms, right.terms)])
            elif operator == "in":
                terms = _distinct([*right.terms, *_within(right.terms, left.terms)])
            else:
                terms = _within(right.terms, left.terms)
            left = _Sum(terms, False, True, left.drops_intercept or right.drops_intercept)
            last = right
        return left

    def _check_operands(self, operator: str, left: _Sum, right: _Sum, first: int) -> None:
        if left.is_factor and left == right and operator in ("*", ":"):
            name = self.aliases.restore(left.terms[0].factors[0])
            raise InputError(
                f"In a formula, {name}{operator}{name} means just {name}. "
                f"For its square, write {name}**2."
            )
        for side in left, right:
            is_number = len(side.terms) == 1 and not side.terms[0].factors
            if is_number and operator != ":":
                self._refuse_arithmetic(first)
            if side.drops_intercept and len(side.terms) == 1:  # (x - 1):z
                self._refuse_arithmetic(first)
        if operator == "/" and left.is_factor and left.terms[0].factors[0] in self.numeric:
            self._refuse_arithmetic(first)
        if operator == "%in%" and right.is_factor and right.terms[0].factors[0].startswith("["):
            self._refuse_arithmetic(first)

    def _power(self) -> _Sum:
        first = self.position
        base = self._atom()
        if self._next() != "**":
            return base
        self._take()
        exponent = self._exponent()
        if base.is_factor:
            return _Sum([Term((_power(base.terms[0].factors[0], exponent),))], is_factor=True)
        if base.is_arithmetic or not exponent.isdigit() or int(exponent) == 0:
            self._refuse_arithmetic(first)
        terms = base.terms
        for _ in range(min(int(exponent), len(base.terms)) - 1):
            terms = _interactions(terms, base.terms)
        return _Sum(terms)

    def _exponent(self) -> str:
        """A number, which may have a sign, or be a fraction in parentheses."""
        if self._next() == "(":
            self._take()
            inside = self._exponent()
            if self._next() == "/":
                inside = f"({inside} {self._take()} {self._exponent()})"
            self._close()
            return inside
        sign = self._take() if self._next() == "-" else ""
        if not _NUMBER.fullmatch(self._next()):
            raise SyntaxError("an exponent must be a number. Put arithmetic inside I(...)")
        return sign + self._take()

    def _atom(self) -> _Sum:
        token = self._next()
        if token == "(":
            self._take()
            inside = self._sum([])
            self._close()
            return inside
        if token == ".":
            self._take()
            return _Sum([Term((alias,)) for alias in self.default])
        if _NUMBER.fullmatch(token):
            return _Sum([Term((), float(self._take()))], is_arithmetic=True)
        name = _NAME.match(token)
        if name and name[0] in SHORTHAND:
            return _Sum(self._shorthand(name[0], self._take()))
        if not (name or token.startswith("{")):
            self._refuse_token()
        self._take()
        tree = dialect.parse(token if name else token[1:-1])
        return _Sum([Term((ast.unparse(tree),))], is_factor=True)

    def _shorthand(self, word: str, token: str) -> list[Term]:
        listed = re.sub(r"(?<=[(,])\s*\.\s*(?=[,)])", ", ".join(self.default), token)
        tree = dialect.parse(listed)
        if getattr(tree, "keywords", None) or not isinstance(tree, ast.Call | ast.Name):
            raise SyntaxError(f"{word} takes only factors, as in {word}(a, b, c)")
        arguments = getattr(tree, "args", [])
        if any(isinstance(each, ast.BinOp) for each in arguments):
            raise SyntaxError(
                f"put commas between the factors of {word}(a, b, c), and arithmetic inside I(...)"
            )
        factors = list(dict.fromkeys(map(ast.unparse, arguments))) or self.default
        with_main_effects, with_pairs, with_squares = SHORTHAND[word]
        terms = []
        if with_main_effects:
            terms += [Term((factor,)) for factor in factors]
        if with_pairs:
            terms += _distinct(map(Term, itertools.combinations(factors, 2)))
        if with_squares:
            terms += [Term((_power(f, "2"),)) for f in factors if self._is_quantity(f)]
        return terms

    def _is_quantity(self, factor: str) -> bool:
        if factor.partition("(")[0] in dialect.CATEGORY_MAKERS:
            return False
        return all(self.aliases.of(c) in self.numeric for c in self.aliases.used_in(factor))

    def _next(self) -> str:
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def _take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def _close(self) -> None:
        if self._next() != ")":
            self._refuse_token()
        self._take()

    def _refuse_token(self) -> NoReturn:
        token = self._next()
        if token in ("|", "~"):
            raise InputError(
                f"The formula has several parts, divided by {token}. Give one sum of terms. For a "
                "random effect such as (1 | block), write the fixed one: + factor(block)."
            )
        if token in ("<", ">", "<=", ">=", "==", "!=", "&", "!"):
            raise SyntaxError("put a condition inside I(...), as in I(x > 0)")
        raise SyntaxError(f"{token!r} is out of place" if token else "it ends too soon")

    def _refuse_arithmetic(self, first: int) -> NoReturn:
        shown = self.aliases.restore(" ".join(self.tokens[max(first, 0) : self.position]))
        raise InputError(
            f"In a formula, operators combine terms, so {shown!r} is not arithmetic. "
            "Put arithmetic inside I(...), as in I((x - 5)**2) or I(1 / x)."
        )
