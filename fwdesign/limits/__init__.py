"""Limits on the design as a whole: what the user states, and the polytope that it makes."""
