"""Lets a run of the first release go on, although today its table is read in another way."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path

from chmm_jax.errors import InputError
from chmm_jax.io import checkpoint
from chmm_jax.io.identity import identity
from chmm_jax.io.reading import read_quietly
from chmm_jax.panel.panel import Panel
from chmm_jax.sampling import hosts
from chmm_jax.sampling.run import Run

WARNING = (
    "This run goes on with the table as the first release read it. Today its levels, columns or "
    "covariates would be read otherwise. Compare chmm-jax check, and fit again if that is right."
)


def as_it_began(run: Run, path: Path, plan: Callable[[Panel], Run]) -> Run:
    """Return `run`, or `plan` of its table as the first release read it, if the checkpoint has that."""
    source = run.panel.source
    if "file" not in source or not hosts.agreed(path.exists()):
        return run
    stored = checkpoint.data_identity(path)
    if identity(run)["data"] != stored:
        with contextlib.suppress(InputError):
            earlier = plan(read_quietly(source["file"], source["options"], None, True))
            if identity(earlier)["data"] == stored:
                warnings = (WARNING, *earlier.panel.warnings)
                earlier.panel = dataclasses.replace(earlier.panel, warnings=warnings)
                return earlier
    return run
