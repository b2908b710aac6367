"""The ways to move weights on a set of rows."""
