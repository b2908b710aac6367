"""Spaces that are searched and bounded, and never listed: ranges, mixtures and many factors."""
