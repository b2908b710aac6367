"""Exact designs in blocks and split plots."""

from typing import Any, NamedTuple

from fwdesign.results.evaluation import Evaluation
from fwdesign.results.exact import ExactDesign
from fwdesign.support.errors import InputError


class Blocking(NamedTuple):
    """The arguments that describe blocks, as the user gave them."""

    blocks: Any
    block_variance: Any
    hard_to_change: Any

    @property
    def is_given(self) -> bool:
        return any(argument is not None for argument in self)


def exact_in_blocks(blocking: Blocking, candidates: Any, **arguments: Any) -> ExactDesign:
    raise InputError("Blocks are not supported.")


def evaluate_in_blocks(blocking: Blocking, candidates: Any, **arguments: Any) -> Evaluation:
    raise InputError("Blocks are not supported.")
