"""The user's rows, as they are. `opening` makes a `Source` of any input."""
