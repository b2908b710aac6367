"""Telling which rows share a setting of the hard-to-change factors, wherever they are read."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pandas.util import hash_array

from fwdesign.limits.candidates import LimitedCandidates
from fwdesign.limits.traits import Batch, Trait, Traits, as_levels, missing_cells
from fwdesign.models.fitted import Fitted
from fwdesign.passes.candidates import Candidates
from fwdesign.support.arrays import Floats, Indices
from fwdesign.support.errors import InputError

#: A key has as many bits of a hash as a float holds exactly.
KEY_BITS = 53


def setting_keys(table: Batch, columns: Sequence[str]) -> Floats:
    """A number for each row, which is the same where these columns are. NaN if one is missing."""
    hashes, is_missing = np.zeros(len(table), np.uint64), np.zeros(len(table), bool)
    for name in columns:
        if pa.types.is_nested(table[name].type):
            raise InputError(f"Column {name!r} holds lists or records, not levels.")
        # Each level is hashed once, and without the nulls that would turn integers into floats.
        coded = as_levels(table[name]).dictionary_encode()
        levels = as_levels(coded.dictionary)
        present = np.flatnonzero(~missing_cells(levels))
        of_levels = np.zeros(len(levels) + 1, np.uint64)
        of_levels[present] = hash_array(levels.take(present).to_numpy(zero_copy_only=False))
        codes = coded.indices.cast(pa.int64()).fill_null(len(levels)).to_numpy()
        hashes = hash_array(hashes) ^ of_levels[codes]
        is_missing |= missing_cells(table[name])
    keys = (hashes >> np.uint64(64 - KEY_BITS)).astype(np.float64)
    return np.where(is_missing, np.nan, keys)


class SettingKey(Trait):
    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = tuple(columns)

    def values(self, batch: Batch, numbers: Indices) -> Floats:
        return setting_keys(batch, self.columns)


def with_keys(candidates: Candidates, fitted: Fitted, columns: Sequence[str]) -> Candidates:
    """The same rows, with the key of their setting of these columns as their last trait."""
    fitted.source.require(columns)
    inner, notes = candidates, candidates.notes
    traits: tuple[Trait, ...] = ()
    if isinstance(candidates, LimitedCandidates):
        inner, traits = candidates.inner, candidates.traits.each
    all_traits = Traits((*traits, SettingKey(columns)))
    keyed = LimitedCandidates(inner, fitted.source, all_traits, skips=fitted.skip_missing)
    keyed.notes = notes
    return keyed
