"""The collapsed likelihood: that of the parameters alone, with the states and the clusters summed out.

`layout.lay_out` arranges the data once, and `collapsed.total` then repeats `forward.step` on them.
"""
