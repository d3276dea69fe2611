"""The samplers of `fit`. Each knows its own costs, and how the driver is to run it."""
