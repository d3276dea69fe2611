"""A run of `fit`: its settings, its plan, and the loop that samples until the targets are met."""
