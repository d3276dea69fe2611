"""Structure, parameters, priors, likelihood and simulation. Pure JAX."""
