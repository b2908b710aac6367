"""The language of formulas and conditions, and fitting a formula to a table."""
