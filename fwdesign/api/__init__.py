"""The public functions. They check arguments and wire the parts together."""
