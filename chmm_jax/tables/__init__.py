"""From a file or a data frame to a `Panel`. `reading.py` is the way in."""
