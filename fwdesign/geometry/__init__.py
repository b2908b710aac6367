"""Enclosing ellipsoids and balls: the duals of design problems."""
