"""Files on disk: finding those that a path means, and streaming Parquet from them."""
