"""Errors and warnings, and the phrasing that they share."""

import difflib
from collections.abc import Iterable, Sequence

#: How alike two names must be, from 0 to 1, for one to be offered in place of the other.
LEAST_LIKENESS = 0.5
#: The choices that a message lists.
MOST_CHOICES = 20


class InputError(ValueError):
    """The candidates, a file or an option cannot be used. The message says why, and where."""


class UnsupportedError(InputError):
    """A space cannot be searched as it is stated, though a list of its points could be solved."""


class TooFewRunsError(InputError):
    """No design of so few runs, or whole plots, could estimate the model."""


class InapplicableError(InputError):
    """A diagnostic has no meaning for this design. That need not keep the others from a report."""


class ClusterError(InputError):
    """The Dask cluster cannot do the work. The message names the scheduler or worker at fault."""


class ConvergenceWarning(UserWarning):
    """A solve stopped short of its tolerance. The design's efficiency bound still holds."""


def printable(text: str) -> str:
    """Users' text with its control characters spelled out, so that a terminal only shows it."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def listing(names: Sequence[object], most: int = 12) -> str:
    """Quoted names with commas between them, cut short when there are many."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def nearest(name: object, choices: Iterable[str]) -> str | None:
    by_folded = {choice.casefold().strip(): choice for choice in choices}
    folded = str(name).casefold().strip()
    matches = difflib.get_close_matches(folded, by_folded, n=1, cutoff=LEAST_LIKENESS)
    return by_folded[matches[0]] if matches else None


def unknown(kind: str, name: object, choices: Iterable[str], place: str = "") -> str:
    """Say that a name is not among the choices, and which one was probably meant."""
    choices = list(choices)
    guess = nearest(name, choices)
    hint = "" if guess is None else f" Did you mean {guess!r}?"
    where = f" in {place}" if place else ""
    listed = listing(choices, MOST_CHOICES)
    return f"Unknown {kind} {name!r}{where}.{hint} The choices are {listed}."
