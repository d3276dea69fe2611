"""Parameter updates, the mixture sweep and collapsed NUTS. Pure JAX."""
