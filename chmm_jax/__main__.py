"""`python -m chmm_jax`."""

from chmm_jax.cli.launch import program

program()
