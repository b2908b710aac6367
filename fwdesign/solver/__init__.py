"""The algorithms, from single steps up to the coordinator."""
