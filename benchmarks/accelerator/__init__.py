"""Checks every kernel and kind of fit on JAX's default device against the CPU in float64, and times fits."""
