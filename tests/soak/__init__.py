"""Seeded random problems, each judged in high precision without the solver."""
