"""A column of values that no one Arrow type holds exactly, such as 1, "a" and 2.5.

Each value is stored as text that other programs can read too. A string, or a level of a category,
stands for itself. Anything else is JSON, as is a string that could be taken for JSON. What JSON
lacks is an object with one key, which names the type: {"decimal": "1.10"}. A value of a type that
is not listed here is stored as its text.
"""

import datetime as dt
import json
import re
import sys
import uuid
import zoneinfo
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa

_LIKE_JSON = re.compile(r'[-\d"\[{]|(true|false|null|NaN|Infinity)$')


class ObjectScalar(pa.ExtensionScalar):  # type: ignore[misc]
    def as_py(self, **options: Any) -> Any:
        return None if self.value is None else self.type.value_of(self.value.as_py())


class ObjectType(pa.ExtensionType):  # type: ignore[misc]
    """`dtype` is what pandas had: nothing for objects, else a name, or a category's levels."""

    def __init__(self, dtype: bytes = b"") -> None:
        self.dtype = dtype
        super().__init__(pa.large_string(), "fwdesign.object")

    @cached_property
    def levels(self) -> dict[str, Any]:
        """A category's levels by their text, unless two have the same."""
        dtype = decode(self.dtype.decode()) if self.dtype else None
        levels = dtype[0] if isinstance(dtype, list) else []
        by_text = {str(level): level for level in levels}
        return by_text if len(by_text) == len(levels) else {}

    def text_of(self, value: Any) -> str:
        if self.levels or (isinstance(value, str) and not _LIKE_JSON.match(value)):
            return str(value)
        return encode(value)

    def value_of(self, text: str) -> Any:
        if self.levels:
            return self.levels[text]
        return decode(text) if _LIKE_JSON.match(text) else text

    def __arrow_ext_serialize__(self) -> bytes:
        return self.dtype

    @classmethod
    def __arrow_ext_deserialize__(cls, storage: pa.DataType, dtype: bytes) -> Self:
        return cls(dtype)

    def __arrow_ext_scalar_class__(self) -> type[ObjectScalar]:
        return ObjectScalar

    def __hash__(self) -> int:
        return hash(self.dtype)


pa.register_extension_type(ObjectType())


def object_array(values: Iterable[Any], kind: ObjectType | None = None) -> pa.Array:
    kind = kind or ObjectType()
    texts = [None if value is None else kind.text_of(value) for value in values]
    return kind.wrap_array(pa.array(texts, pa.large_string()))


def encode(value: Any) -> str:
    return json.dumps(_tagged(value))


def decode(text: str) -> Any:
    return json.loads(text, object_hook=_untagged)


#: Types that are rebuilt from their text.
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "decimal": Decimal,
    "fraction": Fraction,
    "complex": complex,
    "uuid": uuid.UUID,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
}
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset, "dict": dict}


def _tagged(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = float(value) if isinstance(value, np.floating) else value.item()
    name = type(value).__name__.lower()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | np.ndarray):
        return [_tagged(each) for each in value]
    if isinstance(value, dict):
        return {"dict": [[_tagged(key), _tagged(each)] for key, each in value.items()]}
    if type(value) in _COLLECTIONS.values():
        return {name: [_tagged(each) for each in value]}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if type(value) in (Decimal, Fraction, complex, uuid.UUID, dt.date, dt.time):
        return {name: str(value)}
    if type(value) is dt.datetime:
        return {"datetime": [value.isoformat(), _zone(value)]}
    if type(value) is dt.timedelta:
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    return _tagged_from_pandas(value)


def _tagged_from_pandas(value: Any) -> Any:
    pd = sys.modules.get("pandas")
    if pd is None:
        return str(value)
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp):
        return {"pandas.timestamp": [value.isoformat(), _zone(value)]}
    if isinstance(value, pd.Timedelta):
        return {"pandas.timedelta": [int(value.to_timedelta64().astype(np.int64)), value.unit]}
    if isinstance(value, pd.Period):
        return {"pandas.period": [value.ordinal, value.freqstr]}
    if isinstance(value, pd.Interval):
        return {"pandas.interval": [_tagged(value.left), _tagged(value.right), value.closed]}
    return str(value)


def _zone(moment: dt.datetime) -> str | None:
    """The name of its time zone, as zoneinfo or pytz has it."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _untagged(tagged: dict[str, Any]) -> Any:
    ((name, content),) = tagged.items()
    if name in _FROM_TEXT:
        return _FROM_TEXT[name](content)
    if name in _COLLECTIONS:
        return _COLLECTIONS[name](content)
    if name == "bytes":
        return bytes.fromhex(content)
    if name == "timedelta":
        return dt.timedelta(*content)
    if name == "datetime":
        moment, zone = dt.datetime.fromisoformat(content[0]), content[1]
        return moment.astimezone(zoneinfo.ZoneInfo(zone)) if zone else moment
    return _untagged_for_pandas(name, content)


def _untagged_for_pandas(name: str, content: Any) -> Any:
    import pandas as pd

    if name == "pandas.timestamp":
        moment, zone = pd.Timestamp(content[0]), content[1]
        return moment.tz_convert(zone) if zone else moment
    if name == "pandas.timedelta":
        return pd.Timedelta(np.timedelta64(*content))
    if name == "pandas.period":
        return pd.Period(ordinal=content[0], freq=content[1])
    if name == "pandas.interval":
        return pd.Interval(*content)
    raise ValueError(f"A value has the unknown type {name!r}.")
