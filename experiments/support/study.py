"""The data of the experiments: a trial's two arms, pbcseq, and the generators of SS-1 and SS-2."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import chmm_jax as cj
from experiments.support import fits, samplers, trial
from experiments.support.groups import Groups
from experiments.support.jobs import Job, Store, digest
from experiments.support.samplers import Chains

ARMS = ("control", "treated")
GENERATORS = {"SS-1": "joint-hmc", "SS-2": "hmc"}
SHARED_DATA = Path(__file__).parents[3] / "shared" / "data"


def _arms(options: dict[str, Any], folder: Path) -> Groups:
    options = dict(options)
    name, column = options.pop("file"), options.pop("arm")
    codes = [str(options.pop(arm)) for arm in ARMS]
    panel = cj.read_panel(
        folder / name if name else trial.FILE, covariates=[column], categorical=[column], **options
    )
    arm = panel.covariates[column].astype(str)
    if arm.ndim > 1 or set(arm) != set(codes):
        raise cj.InputError(
            f"The column {column} holds {', '.join(np.unique(arm))}. Give each patient one of two "
            "values, and name them as control and treated under [trial] in data.toml."
        )
    if set(panel.num_symbols) != {2}:
        raise cj.InputError(
            f"The trial's channels have {panel.num_symbols} levels. Merge them into two each, "
            "with levels under [trial] in data.toml."
        )
    parts = {name: panel.observations[arm == code] for name, code in zip(ARMS, codes, strict=True)}
    return Groups.of("trial" if name else "simulated trial", panel, "months", parts)


def _pbcseq(options: dict[str, Any]) -> Groups | None:
    path = Path(os.environ.get("CHMM_JAX_DATA", SHARED_DATA)) / "pbcseq.csv"
    if not path.exists():
        print("pbcseq.csv is left out: set CHMM_JAX_DATA to the folder that holds it.")
        return None
    panel = cj.read_panel(path, **options)
    panel = dataclasses.replace(panel, times=panel.times / 365)
    return Groups.of("real data", panel, "years", {"pbcseq": panel.observations})


class Study:
    """The data that `data.toml` in `folder` describes."""

    def __init__(self, config: dict[str, Any], folder: Path, store: Store) -> None:
        self.config, self.store, limit = config, store, config["most_individuals"] or None
        self.trial = _arms(config["trial"], folder).first(limit)
        self.is_simulated = not config["trial"]["file"]
        real = _pbcseq(config["pbcseq"])
        self.real = [] if real is None else [real.first(limit)]
        self.digest = digest([self.trial, *self.real])

    def groups(self, names: Sequence[str]) -> list[Groups]:
        """Return the named groups. Those of one study stay together, to run under one `vmap`."""
        if unknown := set(names) - {*ARMS, "pbcseq"}:
            raise cj.InputError(f"{min(unknown)} is no group. Name control, treated or pbcseq.")
        return [g.only(names) for g in (self.trial, *self.real) if set(g.names) & set(names)]

    def generator_job(self, name: str) -> Job:
        """Return the fit to both arms that generates "SS-1" or "SS-2"."""
        chains = Chains(**self.config["chains"])
        return functools.partial(fits.describe, self.trial, GENERATORS[name], 1, chains)

    def generator(self, name: str) -> "Generator":
        """Return the posterior means of that fit."""
        means = self.store.results([self.generator_job(name)])["means"]
        model = samplers.model_for(GENERATORS[name], self.trial.num_states)
        fields = {
            field: np.reshape(rows["mean"].to_numpy(), (len(ARMS), *rows["shape"].iloc[0]))
            for field, rows in means.groupby("parameter")
        }
        params = (cj.JointParams if name == "SS-1" else cj.Params)(**fields)
        return Generator(model, params, self.config["semisynthetic_individuals"])


@dataclasses.dataclass(frozen=True)
class Generator:
    """A one-cluster model for each arm, from which semi-synthetic data are simulated.

    `params` has a leading axis of arms.
    """

    model: Any
    params: Any
    num_individuals: int

    def simulate(self, rng_key: jax.Array, num_steps: int) -> jax.Array:
        """Return observations [arm, N, T, D], with nothing missing."""

        def arm(key: jax.Array, params: Any) -> jax.Array:
            drawn = cj.simulate(key, self.model, params, self.num_individuals, num_steps)
            return drawn.observations

        return jax.vmap(arm)(jax.random.split(rng_key, len(self.params.weights)), self.params)

    def coupled(self, strengths: Sequence[float]) -> "Generator":
        """Return the control arm's model at each strength of coupling, in place of the arms.

        Every colonised site then adds the strength to the log-odds of every other site's being
        colonised next. The intercepts fall by half of that for each source, to keep the balance.
        """
        count, processes = len(strengths), len(self.model.num_states)
        params = jax.tree.map(lambda x: np.repeat(x[:1], count, axis=0), self.params)
        pattern = np.zeros(params.coupling.shape[1:])
        pattern[0, ~np.eye(processes, dtype=bool), 1] = -0.5, 0.5
        coupling = np.multiply.outer(strengths, pattern)
        intercept = params.intercept - coupling.sum((3, 4)) / 2
        params = params._replace(intercept=intercept, coupling=coupling)
        return dataclasses.replace(self, params=params)
