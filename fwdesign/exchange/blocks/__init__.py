"""Exact designs in blocks and split plots: their information, their bound and their search."""
