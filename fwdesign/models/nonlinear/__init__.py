"""Nonlinear models: their regressors are the derivatives of a mean by its parameters."""
