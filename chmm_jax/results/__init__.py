"""A finished fit in the user's words."""
