"""Columns in, regressors out. A `Model` fitted to a source gives the `Candidates` of a pass."""
