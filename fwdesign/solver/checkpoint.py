"""The coordinator's state in a file, so that a killed solve need not begin again.

It is a NumPy .npz archive of plain arrays and one JSON text. docs/formats.md describes it.
"""

import io
import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwdesign.numerics.metric import Metric
from fwdesign.passes.candidates import Candidates
from fwdesign.solver.block_bounds import BlockBounds, Bounds, Coverage
from fwdesign.solver.iterate import Iterate, WarmStart
from fwdesign.sources.source import SELECTION_MARK
from fwdesign.support.arrays import Rows
from fwdesign.support.errors import InputError
from fwdesign.support.files import replacing, written_before
from fwdesign.support.remote.urls import shown

FORMAT_VERSION = 1


class Saved(NamedTuple):
    design: WarmStart
    support: Rows
    #: What the passes so far established. Kept only for files, which show if they have changed.
    coverage: Coverage | None


@dataclass(frozen=True)
class Checkpoint:
    path: str | os.PathLike[str]
    #: What a later run must agree on, by name.
    settings: dict[str, Any]

    def write(self, iterate: Iterate, coverage: Coverage, candidates: Candidates) -> None:
        header = {"format_version": FORMAT_VERSION, "kind": "checkpoint"} | self._owner(candidates)
        support = iterate.support
        arrays: dict[str, Any] = {
            "support": support.numbers,
            "support_x": support.x,
            "weights": iterate.weights,
        }
        pool, outside = coverage
        entries = outside.entries
        is_plain = all(metric.frame is None and metric.factor.ndim == 2 for metric, _ in entries)
        if candidates.identity and entries and is_plain:
            arrays |= {"pool": pool.numbers, "pool_x": pool.x, "unread": outside.unread}
            arrays["edges"] = candidates.edges
            arrays["factors"] = np.array([metric.factor for metric, _ in entries])
            arrays["bounds"] = np.array([bounds for _, bounds in entries])
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, header=json.dumps(header), **arrays)

    def read(self, candidates: Candidates) -> Saved | None:
        try:
            if (content := written_before(self.path)) is None:
                return None
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                self._check_owner(json.loads(str(archive["header"])), candidates)
                return _restore(archive, candidates)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise self.refusal("is damaged, or is not a checkpoint") from None

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"The checkpoint {shown(self.path)!r} {cause}. Delete it, or choose another name."
        )

    def _owner(self, candidates: Candidates) -> dict[str, Any]:
        files, _, selection = (candidates.identity or "").partition(SELECTION_MARK)
        data = {
            "row count": candidates.count,
            "regressors": list(candidates.names),
            "file names, sizes or times": files or None,
            "rows that where= keeps": selection or None,
        }
        return {"settings": self.settings, "data": data}

    def _check_owner(self, header: dict[str, Any], candidates: Candidates) -> None:
        if (version := header["format_version"]) > FORMAT_VERSION:
            raise self.refusal(f"has format version {version}, from a newer fwdesign")
        for kind, expected in self._owner(candidates).items():
            for name, value in expected.items():
                if (stored := header[kind].get(name)) != value:
                    brief = len(f"{stored}{value}") < 60 and not name.startswith(("file", "rows"))
                    detail = (
                        f"its {name} was {stored!r}, not {value!r}"
                        if brief
                        else f"the {name} differ"
                    )
                    raise self.refusal(f"belongs to other {kind}: {detail}")


def _restore(archive: Any, candidates: Candidates) -> Saved:
    support, coverage = Rows(archive["support"], archive["support_x"]), None
    if "pool" in archive and np.array_equal(archive["edges"], candidates.edges):
        # These metrics only ever stand for old scores, whose errors are in the bounds already.
        metrics = [Metric(factor, None, np.zeros(0)) for factor in archive["factors"]]
        entries = zip(metrics, (Bounds(*bounds) for bounds in archive["bounds"]), strict=True)
        outside = BlockBounds(archive["unread"], tuple(entries))
        coverage = Coverage(Rows(archive["pool"], archive["pool_x"]), outside)
    return Saved(WarmStart(support.numbers, archive["weights"]), support, coverage)
