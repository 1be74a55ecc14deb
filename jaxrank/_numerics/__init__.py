"""Arithmetic, order statistics and linear algebra, in pure JAX."""
