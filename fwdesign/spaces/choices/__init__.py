"""Searching the sets of a choice experiment, where they are too many to list."""
