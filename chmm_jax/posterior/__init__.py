"""Arrays that are computed from posterior draws."""
