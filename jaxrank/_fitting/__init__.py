"""From data, a loss and a penalty to a `Fit` or a `Path`."""
