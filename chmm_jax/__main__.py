"""`python -m chmm_jax`."""

from chmm_jax.cli.main import program

program()
