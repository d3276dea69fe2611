"""3. The time of one draw of all hidden states, at the paper's nine settings of K and C."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj
from experiments.support import figures, samplers, sampling
from experiments.support.jobs import Job, Tables
from experiments.support.study import Study

_MOST_JOINT_STATES = 4096


def times(width: int, processes: int, config: dict[str, Any]) -> Tables:
    """Time each sampler on data simulated from parameters drawn from the prior."""
    model, rows, rng = cj.Model((width,) * processes), [], np.random.default_rng(config["seed"])
    keys = jax.random.split(jax.random.key(config["seed"]), 3)

    @jax.jit
    def workload() -> tuple[Any, Any]:
        params = cj.sample_prior(keys[0], model)
        data = cj.simulate(keys[1], model, params, config["individuals"], config["steps"])
        return cj.cluster_hmm(model, params, data.observations), data

    coupled, data = workload()
    for name in config["samplers"]:
        hmm, states, row = coupled, data.states, {"K": width, "C": processes, "sampler": name}
        if name in ("joint", "ffbs") and model.num_joint_states > _MOST_JOINT_STATES:
            rows.append(row | {"note": f"over {_MOST_JOINT_STATES} joint states"})
            continue
        if name == "joint":
            joint = cj.JointModel(model.num_states)
            hmm = jax.jit(cj.cluster_hmm)(joint, sampling.start(rng, joint), data.observations)
            states = states[..., :1]

        def draw(key: jax.Array, states: jax.Array, hmm: Any, name: str = name) -> jax.Array:
            algorithm = samplers.latent_kernel(name, config["particles"])(hmm)
            return algorithm.step(key, algorithm.init(states))[0].position

        compiled, seconds = jax.jit(draw).lower(keys[2], states, hmm).compile(), []
        while len(seconds) < config["repeats"] and sum(seconds) < config["most_seconds"]:
            began = sampling.clock()
            compiled(keys[2], states, hmm).block_until_ready()
            seconds.append(sampling.clock() - began)
        rows.append(row | {"milliseconds": 1e3 * np.median(seconds), "note": ""})
    return {"times": pd.DataFrame(rows, columns=["K", "C", "sampler", "milliseconds", "note"])}


def jobs(config: dict[str, Any], study: Study) -> list[Job]:
    if fitted := [name for name in config["samplers"] if samplers.SAMPLERS[name].is_fitted]:
        raise cj.InputError(f"{fitted[0]} is no latent kernel. Remove it from run_time.toml.")
    return [functools.partial(times, *setting, config) for setting in config["settings"]]


def report(tables: Tables, study: Study) -> dict[str, Any]:
    table = tables["times"]
    figure, panels = figures.grid("Time of one draw of all hidden states (simulated)", 1, 1, (9, 4))
    setting = "K=" + table["K"].astype(str) + "\nC=" + table["C"].astype(str)
    figures.lines(panels[0, 0], table.assign(setting=setting), "setting", "milliseconds")
    panels[0, 0].set(
        xlabel="K states and C processes; no mark where the joint state is too large",
        ylabel="milliseconds",
        yscale="log",
    )
    return {"run_time.csv": table, "run_time.png": figures.with_legend(figure)}
