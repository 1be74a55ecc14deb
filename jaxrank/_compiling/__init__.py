"""Compiled programs: their precision, their storage, and the threads that run them."""
