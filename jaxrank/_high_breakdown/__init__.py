"""Sparse least trimmed squares, and the MM estimator that starts from it."""
