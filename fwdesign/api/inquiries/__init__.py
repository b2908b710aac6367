"""A verdict's further questions, each answered by opening the inputs of `evaluate` again."""
