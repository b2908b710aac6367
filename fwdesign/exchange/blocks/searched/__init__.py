"""Blocks and split plots on a space that is searched, and not listed."""
