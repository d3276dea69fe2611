"""`python -m chmm_jax`."""

from chmm_jax.cli.main import main

main(prog_name="chmm-jax")
