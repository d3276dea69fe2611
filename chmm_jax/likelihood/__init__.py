"""The collapsed likelihood: that of the parameters alone, with the states and the clusters summed out.

`layout.lay_out` arranges the data once, and `collapsed.total` then evaluates them by repeating `forward.step`.
"""
