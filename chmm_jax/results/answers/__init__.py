"""Four questions about a fit, answered in sentences. `overview` joins them, and each other file has one."""
