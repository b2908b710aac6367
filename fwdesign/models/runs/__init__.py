"""Runs that the user already has, read as rows under the model of the candidates."""
