"""Reading an expression, typed as in Python, pandas or R, into a plain Python syntax tree."""

import ast
import re

from fwdesign.support.errors import InputError

CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "Inf": "np.inf"}
#: R's functions that we know under the same name, but with `_` for the dot.
DOTTED = ("as.factor", "as.ordered", "as.numeric", "as.double", "as.integer", "as.character")
#: The functions whose result is a category.
CATEGORY_MAKERS = frozenset(
    [
        "C",
        "factor",
        "as_factor",
        "as_character",
        "ordered",
        "as_ordered",
        "relevel",
        "interaction",
        "cut",
    ]
)

_STATISTIC = (
    "A value must depend on each row alone. Write the statistic as a number, "
    "or use center(), scale() or poly(), which are fitted on all the rows."
)
_SMOOTH = "Write a spline of fixed size, such as ns(x, df=4), cr(x, df=5) or bs(x, df=6)."
_RANDOM = "A design here is for fixed effects. Write a block as a category: + factor(block)."
#: What to write in place of functions that R's users know.
CURES = {
    "offset": "An offset has no parameter, so leave it out. In a Poisson model, give the exposure "
    "as precision= (--precision). In another family, write it as a term, with a guess of 1.",
    "max": f"For the larger value in each row, write pmax(a, b). {_STATISTIC}",
    "min": f"For the smaller value in each row, write pmin(a, b). {_STATISTIC}",
    "sum": "To add or count within each row, write a + b, or (a > 0) + (b > 0).",
    "rowSums": "Write the sum out, as in I(a + b).",
    "cubic": "Write poly(a, b, degree=3, raw=TRUE).",
    "cubicS": "Write (a + b + c)^3 - 1, and a term such as a:b:I(a - b) for each pair.",
    "cbind": "List the columns instead, as in poly(a, b, degree=2).",
    "reorder": "Give the order, as in factor(g, levels=c('lo', 'hi')).",
    "is.na": 'A row with a missing value is refused, or left out by missing="skip".',
    **dict.fromkeys(["mean", "median", "sd", "var", "quantile", "rank", "cumsum"], _STATISTIC),
    **dict.fromkeys(["s", "te", "ti", "lo", "rcs", "pspline"], _SMOOTH),
    **dict.fromkeys(["Error", "strata", "cluster"], _RANDOM),
}
_OPERATOR_CURES = {
    "%%": "Write % for a remainder.",
    "%/%": "Write // for a whole quotient.",
    "%*%": "Write the sum of products out.",
    "$": "Name a column alone, without its table.",
}

STRING = r"""'[^']*'|"[^"]*\""""
#: As in R and pandas' queries, `&` and `|` bind more loosely than comparisons. `@` stands for
#: %in% until the text is parsed, since it binds about as tightly.
_SPELLINGS = {
    "&": " and ",
    "&&": " and ",
    "|": " or ",
    "||": " or ",
    "!": " not ",
    "%in%": " @ ",
    "\n": " ",
}
_RESPELT = re.compile(
    STRING + r"|(?P<lead>%in%|=|\bc\()\s*(?P<first>\d{1,3}):(?P<last>\d{1,3})\b"
    r"|&&?|\|\|?|!(?!=)|%in%|\n"
)


def refuse_operators(text: str) -> None:
    unquoted = re.sub(STRING + "|`[^`]*`", "", text).replace("%in%", "")
    for operator, cure in _OPERATOR_CURES.items():
        if operator in unquoted:
            raise InputError(f"The operator {operator} is not supported. {cure}")


def parse(text: str) -> ast.expr:
    """The tree of some aliased text. Logic is `and`, `or` and `not`, and `in` has a list."""
    source = _RESPELT.sub(_respelt, text).strip()
    if re.search(r"[-+*/<>=]\s*not\b", re.sub(STRING, "", source)):
        raise SyntaxError("put a negation in parentheses, as in a + (!b) or a + (not b)")
    try:
        tree = ast.parse(source, mode="eval")
    except SyntaxError:
        if re.search(r"(?<![<>=!])=(?!=)", re.sub(STRING + r"|\w\([^()]*\)", "", source)):
            raise SyntaxError("write == to test for equality") from None
        raise
    return _Plain().visit(tree.body)


def _respelt(match: re.Match[str]) -> str:
    lead = match["lead"]
    if lead is None:
        return _SPELLINGS.get(match[0], match[0])
    first, last = int(match["first"]), int(match["last"])  # R's 1:3
    step = 1 if first <= last else -1
    return f"{_SPELLINGS.get(lead, lead)}{list(range(first, last + step, step))}"


def called(node: ast.AST) -> str:
    """The name of the function that a node calls, such as "np.sin", or "" if it is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _as_list(node: ast.expr) -> ast.expr:
    """What follows `in`. One value is a list of one, and never text to be searched."""
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return node
    if isinstance(node, ast.Constant | ast.UnaryOp):
        return ast.List([node], ast.Load())
    if called(node).startswith("np.") and not re.search(r"_v\d+_", ast.unparse(node)):
        return node
    raise SyntaxError("'in' needs a list of values, as in metal in ['Pt', 'Pd']")


class _Plain(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if called(node) != "c" or node.keywords:
            return node
        items: list[ast.expr] = []
        for argument in node.args:
            items += argument.elts if isinstance(argument, ast.List) else [argument]
        return ast.List(items, ast.Load())

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operator = ast.Not() if isinstance(node.op, ast.Invert) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if not isinstance(node.op, ast.MatMult):
            self.generic_visit(node)
            return node
        left = node.left
        is_bare = left.col_offset == node.col_offset  # not in parentheses
        if is_bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            # 2 * a %in% b is 2 * (a %in% b).
            test = ast.Compare(self.visit(left.right), [ast.In()], [self._members(node)])
            return ast.BinOp(self.visit(left.left), left.op, test)
        return ast.Compare(self.visit(left), [ast.In()], [self._members(node)])

    def _members(self, node: ast.BinOp) -> ast.expr:
        return _as_list(self.visit(node.right))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        first = node.left
        is_bare = first.col_offset == node.col_offset  # not in parentheses
        if is_bare and isinstance(first, ast.UnaryOp) and isinstance(first.op, ast.Invert):
            node.left = first.operand  # ~a > 0 is not (a > 0).
            return ast.UnaryOp(ast.Not(), self._comparison(node))
        return self._comparison(node)

    def _comparison(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        for k, operator in enumerate(node.ops):
            if isinstance(operator, ast.Is | ast.IsNot):
                raise SyntaxError("write == or != for 'is'")
            if isinstance(operator, ast.In | ast.NotIn):
                node.comparators[k] = _as_list(node.comparators[k])
        return node
