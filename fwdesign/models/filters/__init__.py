"""`where=` on a table: which of its rows are candidates."""
