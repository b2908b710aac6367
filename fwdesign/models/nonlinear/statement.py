"""A nonlinear model as the user states it."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from fwdesign.support.errors import InputError


class Nonlinear:
    """A mean that is nonlinear in its parameters, whose names are those in `guess=`.

        Nonlinear("e0 + emax * dose / (ed50 + dose)")
        Nonlinear(lambda dose, e0, emax, ed50: e0 + emax * dose / (ed50 + dose))

    With `family=`, it is the predictor to which the link applies.

    Args:
        mean: Text in the columns and the parameters, or a list of such texts for several responses.
            Or a function whose arguments are named after them. It gets each column as an array and
            each parameter as a number, and returns an array, or a list of them.
        gradient: For a function, another with the same arguments that returns a dict of the mean's
            derivative by each parameter. Without it, they are found numerically.
    """

    def __init__(
        self,
        mean: str | Sequence[str] | Callable[..., Any],
        gradient: Callable[..., Any] | None = None,
    ) -> None:
        texts = [mean] if isinstance(mean, str) else mean
        is_text = isinstance(texts, list | tuple) and {type(text) for text in texts} == {str}
        if not (is_text or callable(mean)):
            raise InputError(
                f"Nonlinear needs text, a list of texts or a function, not {str(mean)[:60]!r}."
            )
        if gradient is not None and (is_text or not callable(gradient)):
            raise InputError(
                "gradient must be a function, beside a mean that is one. Text needs none."
            )
        self.texts: tuple[str, ...] = tuple(texts) if is_text else ()  # type: ignore[arg-type]
        self.function, self.gradient = mean if callable(mean) else None, gradient

    def words(self) -> str:
        """Text in which every column that it uses is named."""
        if self.function is None:
            return " ".join(self.texts)
        try:
            return " ".join(inspect.signature(self.function).parameters)
        except (TypeError, ValueError):
            return ""

    def __repr__(self) -> str:
        if self.function is not None:
            return f"Nonlinear({getattr(self.function, '__name__', 'a function')})"
        return f"Nonlinear({self.texts[0] if len(self.texts) == 1 else list(self.texts)!r})"
