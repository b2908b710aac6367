"""Whether a grid is listed or searched. This imports nothing heavy until there is a grid."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from fwdesign.api.inputs import _filtered
from fwdesign.api.keywords import Common
from fwdesign.kernels.jit import clock
from fwdesign.spaces import tuning
from fwdesign.support import options
from fwdesign.support.errors import InputError, UnsupportedError
from fwdesign.support.options import Input

if TYPE_CHECKING:
    from fwdesign.sources.grids import Grid


Answer = TypeVar("Answer")


def searched(
    search: Callable[["Grid", bool], Answer | None],
    candidates: Input,
    common: Common,
    for_lists: dict[str, bool],
    *,
    for_exact: bool = False,
    limited: bool = False,
    even_if_small: bool = False,
) -> Answer | None:
    """What `search(grid, can_list)` gives, or None if the candidates are to be listed.

    With `can_list`, the search may give up and return None, and its time comes off `max_time`.
    `for_lists` says whether each option that only a list supports is in use.
    """
    if not _is_grid(candidates) or (_is_small(candidates) and not even_if_small):
        return None
    by_row = not isinstance(common.get("precision"), str | int | None)
    own = {"A precision for each row": by_row, "group=": common.get("group") is not None}
    for option, is_used in (for_lists | own).items():
        if is_used:
            require_list(candidates, option)
            return None
    why_not = candidates._unlistable
    if common.get("client") is not None and not why_not:
        return None

    grid = _filtered(candidates, common.get("where"))
    if why_not:
        return search(grid, False)
    most = tuning.LISTED_FOR_EXACT if for_exact else tuning.LISTED_IF_NEED_BE
    is_quick = can_list = grid._size <= most
    if limited:
        if grid._size <= (most if for_exact else tuning.ALWAYS_LISTED):
            return None
        can_list = grid._size <= tuning.LISTED_UNDER_LIMITS
    began = clock()
    try:
        answer = search(grid, can_list)
    except InputError as error:
        if not (is_quick or isinstance(error, UnsupportedError)):
            raise
        answer = None  # A list has an answer, or names the row that is at fault.
    if answer is None and (limit := options.seconds(common.get("max_time"))) is not None:
        common["max_time"] = max(limit - (clock() - began), 0.0)
    return answer


def suits_a_construction(candidates: Input, runs: int, regressors: int) -> bool:
    """Whether a Hadamard matrix may give a design: for main effects of two-level factors."""
    if not _is_grid(candidates) or candidates._filters or not _is_small(candidates):
        return False
    is_two_level = all(axis.size == 2 for axis in candidates._axes)
    return is_two_level and runs % 4 == 0 and regressors <= len(candidates.columns) + 1


def is_unlistable(candidates: Input) -> bool:
    return _is_grid(candidates) and bool(candidates._unlistable)


def require_list(candidates: Input, option: str) -> None:
    if is_unlistable(candidates):
        raise InputError(
            f"{option} needs candidates that can be listed, and this grid cannot be, since "
            f"{candidates._unlistable}. Give each factor a few levels."
        )


def _is_grid(candidates: Input) -> bool:
    grids = sys.modules.get("fwdesign.sources.grids")
    return grids is not None and isinstance(candidates, grids.Grid)


def _is_small(grid: "Grid") -> bool:
    has_many_factors = len(grid.columns) >= tuning.MANY_FACTORS
    most = tuning.LISTED_OF_MANY_FACTORS if has_many_factors else tuning.ALWAYS_LISTED
    return 0 < grid._size <= most
