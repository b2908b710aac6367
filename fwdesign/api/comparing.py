"""Comparing designs."""

from collections.abc import Mapping, Sequence
from typing import Any

from fwdesign.api.keywords import public
from fwdesign.results.comparison import Comparison
from fwdesign.results.evaluation import Evaluation
from fwdesign.support.errors import InputError

_EXAMPLE = 'compare({"mine": evaluate(mine, candidates, model=model), "new": evaluate(...)})'


@public
def compare(
    verdicts: Mapping[str, Evaluation] | Sequence[Evaluation],
    coefficients: Any = None,
    sigma: float = 1,
    alpha: float = 0.05,
) -> Comparison:
    """Put the diagnostics of several designs side by side, in one table.

    Args:
        verdicts: What `evaluate` gave for each design: by name, or in a list.
        coefficients: As in a verdict's `power`. Its default effects are the first design's.
        sigma: As in `power`.
        alpha: As in `power`.
    """
    if isinstance(verdicts, list | tuple):
        verdicts = {f"design {k}": verdict for k, verdict in enumerate(verdicts, 1)}
    if not isinstance(verdicts, Mapping) or not verdicts:
        raise InputError(f"compare takes a dict or a list of verdicts, as in {_EXAMPLE}.")
    for name, verdict in verdicts.items():
        if not isinstance(verdict, Evaluation):
            raise InputError(
                f"compare takes verdicts, and {name!r} is of the type {type(verdict).__name__}. "
                f"Evaluate each design first, as in {_EXAMPLE}."
            )
    by_name = {str(name): verdict for name, verdict in verdicts.items()}
    if len(by_name) < len(verdicts):
        raise InputError("Two of the designs have names that read the same. Rename one.")
    return Comparison._of(by_name, coefficients, sigma, alpha)
