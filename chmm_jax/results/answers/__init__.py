"""The questions about a fit, answered in sentences. `overview` joins them."""
