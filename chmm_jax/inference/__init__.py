"""From data to a posterior: starting points, the driver, relabelling and diagnostics."""
