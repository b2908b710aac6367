"""A cached property without the class-wide lock that Python 3.11 gives `functools`' own.

That lock would make concurrent solves queue for each other's factorisations.
"""

import sys

if sys.version_info >= (3, 12):
    from functools import cached_property as lazy
else:
    from collections.abc import Callable
    from typing import Any, Generic, TypeVar

    Value = TypeVar("Value")

    class lazy(Generic[Value]):  # noqa: N801
        def __init__(self, compute: Callable[[Any], Value]) -> None:
            self.compute = compute
            self.__doc__ = compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Value:
            if instance is None:
                return self  # type: ignore[return-value]
            value = instance.__dict__[self.compute.__name__] = self.compute(instance)
            return value


__all__ = ["lazy"]
