"""The small plots that both the page and `cj.plots` show."""
