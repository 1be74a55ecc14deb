"""How a batch of problems is solved under `vmap`."""
