"""The choices that affect how a problem is solved, and not what the answer is."""

from dataclasses import dataclass

from fwdesign.solver.checkpoint import Checkpoint
from fwdesign.solver.iterate import WarmStart
from fwdesign.support.arrays import Indices


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    init: str | WarmStart | None = None
    eliminate: bool = True
    seed: int = 0
    threads: int = 1
    memory_limit: int = 0
    checkpoint: Checkpoint | None = None
    #: Row numbers, the likeliest first, that are expected to score well. The first pool has some.
    promising: Indices | None = None
