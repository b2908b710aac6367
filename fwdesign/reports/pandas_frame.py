"""A result's table as a pandas DataFrame."""

import pandas as pd
import pyarrow as pa

from fwdesign.sources.datatypes.series import as_series


def as_frame(table: pa.Table) -> pd.DataFrame:
    return pd.DataFrame({name: as_series(table[name]) for name in table.column_names})
