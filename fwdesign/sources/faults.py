"""Saying what is wrong with a cell, and where it is."""

import math

#: Regressors must be smaller than this, so that no square or inverse square overflows.
LARGEST = 1e100
NULL = "a missing value (null)"
SKIP_ADVICE = 'To leave out such rows, give missing="skip" (--missing skip).'
UNDEFINED = "The formula is undefined there. (A factor that is coded runs from -1 to 1.)"


class BadCellError(Exception):
    """Holds a row number, a column, and its value or a few words on it, for `place` to locate."""


def cell_place(row: int, column: object) -> str:
    return f"row {row}" if column is None else f"row {row}, column {column!r}"


def bad_cell_message(found: float | str, place: str, nan_advice: str) -> str:
    """Text describes a cell of the input. A number is a regressor's value."""
    if isinstance(found, str):
        message = f"There is {found} at {place}."
        return f"{message} {SKIP_ADVICE}" if found in ("NaN", NULL) else message
    if math.isnan(found):
        return f"There is NaN at {place}. {nan_advice}"
    if math.isinf(found):
        return f"There is infinity at {place}."
    return f"{found:g} at {place} is beyond the limit of {LARGEST:g}. Rescale it."
