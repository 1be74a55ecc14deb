"""From data and pieces to a `Fit` or a `Path`."""
