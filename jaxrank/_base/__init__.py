"""Basics that know nothing of regression: pytrees, sorting, input, precision and compiling."""
