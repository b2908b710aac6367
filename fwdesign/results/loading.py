"""Making a result of a saved file."""

import os
from dataclasses import MISSING, fields
from typing import Any

from fwdesign.reports import storage
from fwdesign.results.base import Result, stored_name
from fwdesign.results.design import Design
from fwdesign.results.ellipsoid import Ball, Ellipsoid
from fwdesign.results.exact import ExactDesign

KINDS = {cls._kind: cls for cls in (Design, ExactDesign, Ellipsoid, Ball)}


def load(path: str | os.PathLike[str]) -> Result:
    return storage.read(path, _build)


def _build(saved: storage.Saved) -> Result:
    cls = KINDS[saved.kind]
    values: dict[str, Any] = {"_records": saved.records}
    for field in fields(cls):
        name = stored_name(field.name)
        # A field with a default was added later, and older files lack it.
        if field.name != "_records" and (name in saved.metadata or field.default is MISSING):
            values[field.name] = saved.value(name)
    return cls(**values)
