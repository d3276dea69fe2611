"""1. The error of each sampler's filtering probabilities against the exact ones, on SS-2."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import chmm_jax as cj
from experiments.support import figures
from experiments.support.jobs import Job, Tables, tidy
from experiments.support.study import Generator, Study


def _averaged(name: str, key: jax.Array, hmm: Any, repeats: int, particles: int) -> jax.Array:
    """Return a sampler's filtering probabilities; a random one's are averaged over a chain."""
    if name == "fffbs":
        return cj.fffbs.filter(hmm).probabilities
    forward = {
        "iffbs": lambda key, states: cj.iffbs.filter(hmm, states),
        "particle-filter": lambda key, states: cj.particle_filter.filter(key, hmm, particles),
        "particle-gibbs": lambda key, states: cj.particle_gibbs.filter(key, hmm, states, particles),
    }[name]
    chain = cj.iffbs(hmm) if name == "iffbs" else cj.particle_gibbs(hmm, particles)

    def step(carry: tuple, keys: jax.Array) -> tuple[tuple, None]:
        state, total = carry
        if name != "particle-filter":
            state, _ = chain.step(keys[0], state)
        return (state, total + forward(keys[1], state.position).probabilities / repeats), None

    # An exact draw starts the chain in its stationary distribution.
    start_key, key = jax.random.split(key)
    exact = cj.ffbs(hmm)
    start = exact.step(start_key, exact.init(jnp.zeros(hmm.log_evidence.shape[:3], int)))[0]
    carry = chain.init(start.position), jnp.zeros_like(hmm.log_evidence)
    return jax.lax.scan(step, carry, jax.random.split(key, (repeats, 2)))[0][1]


def errors(
    name: str, particles: int, generator: Generator, couplings: list, repeats: int, seed: int
) -> Tables:
    """Return the mean absolute error at each step, for each coupling, with and without data."""
    data_key, key = jax.random.split(jax.random.key(seed))

    def error(params: Any, observations: jax.Array) -> jax.Array:
        hmm = cj.cluster_hmm(generator.model, params, observations)
        gap = _averaged(name, key, hmm, repeats, particles) - cj.ffbs.filter(hmm).probabilities
        return jnp.abs(gap[..., 1]).mean((0, 2))

    @jax.jit
    def run() -> jax.Array:
        seen = generator.simulate(data_key, 7)
        both = jnp.stack([jnp.full_like(seen, -1), seen], axis=1)
        return jax.vmap(jax.vmap(error, (None, 0)))(generator.params, both)

    axes = {"coupling": couplings, "observations": ("without", "with"), "step": range(7)}
    return {"errors": tidy(axes, error=run()).assign(sampler=name, particles=particles)}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    fitted = dataclasses.replace(study.generator("SS-2"), num_individuals=config["individuals"])
    grown = fitted.coupled(config["strengths"]).params
    params = jax.tree.map(lambda a, b: np.concatenate([a[:1], b]), fitted.params, grown)
    generator = dataclasses.replace(fitted, params=params)
    common = (
        generator,
        ["fitted", *map(str, config["strengths"])],
        config["repeats"],
        config["seed"],
    )
    if other := set(config["samplers"]) - {"iffbs", "fffbs", "particle-filter", "particle-gibbs"}:
        raise cj.InputError(
            f"{min(other)} has no filter of its own. Remove it from filtering.toml."
        )
    counts = {"particle-filter": config["particles"], "particle-gibbs": config["particles"][:1]}
    return [
        functools.partial(errors, name, particles, *common)
        for name in config["samplers"]
        for particles in counts.get(name, [0])
    ]


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["errors"]
    title = "Error of the filtering probabilities, averaged over repeats\n"
    title += f"(SS-2, control arm of the {study.trial.study})"
    figure, panels = figures.grid(title, 2, 2, sharey="row")
    fewest = table["particles"][table["particles"] > 0].min()
    for (seen, name, count), rows in table.groupby(["observations", "sampler", "particles"]):
        label = figures.look(name)["label"].partition(" (")[0]
        style = {"label": label + (f", {count} particles" if count else "")}
        style |= {"linestyle": ":", "fillstyle": "none"} if count > fewest else {}
        by_step, by_strength = panels[:, int(seen == "with")]
        figures.lines(by_step, rows[rows["coupling"] == "fitted"], "step", "error", **style)
        rows = rows[rows["coupling"] != "fitted"].astype({"coupling": float})
        rows = rows.groupby(["sampler", "coupling"], as_index=False)["error"].mean()
        figures.lines(by_strength, rows, "coupling", "error", **style)
        by_step.set(title=f"fitted coupling, {seen} observations", xlabel="step")
        by_strength.set(title=f"all steps, {seen} observations", xlabel="coupling (log odds ratio)")
    for panel in panels[:, 0]:
        panel.set_yscale("symlog", linthresh=1e-4)
        panel.set(ylabel="mean absolute error of P(colonised)", ylim=(-1e-5, 0.5))
    return {"filtering.csv": table, "filtering.png": figures.with_legend(figure)}
