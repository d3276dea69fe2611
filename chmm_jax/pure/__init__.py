"""A whole fit as one pure function, which runs under `jit` and `vmap`."""
