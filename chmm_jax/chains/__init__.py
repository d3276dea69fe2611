"""The samplers of `fit`, and the driver that runs their chains on threads or devices."""
