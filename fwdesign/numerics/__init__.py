"""Linear algebra that stays accurate in any units: whitening, scoring and rank."""
