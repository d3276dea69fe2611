"""Numerical primitives that know nothing of hidden Markov models. Pure JAX."""
