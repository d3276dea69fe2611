"""Parameter updates, the mixture sweep and the collapsed samplers. Pure JAX."""
