"""From the user's columns to regressors: formulas, weights, and missing values."""
