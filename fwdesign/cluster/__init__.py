"""Runs the block tasks on Dask. Nothing else imports dask or distributed."""
