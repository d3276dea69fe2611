"""Transitions and the samplers of hidden states. Pure JAX; knows no priors or emissions."""
