"""The candidates of a choice experiment, as the user states them."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Choices:
    """Every set of `size` different rows of `profiles`. `choices` makes one."""

    profiles: Any
    size: int

    def __repr__(self) -> str:
        return f"choices(<{type(self.profiles).__name__}>, size={self.size})"
