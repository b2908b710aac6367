"""Candidates that are groups of a table's rows, or sets of its profiles."""
