"""Table 2: one whole Gibbs sweep on two_clusters.csv, with five random-walk steps for β."""

import jax
import pandas as pd

import chmm_jax as cj
from benchmarks import panels, timing

TARGETS = {"ffbs": {1: 1, 3: 2.5, 8: 5}, "particle_filter": {1: 5, 3: 14, 8: 35}}
SWEEPS = 20


def measure(clusters: int) -> list[dict]:
    model, key, calls = cj.Model((2, 2, 2), clusters), jax.random.key(0), {}
    observations = panels.observations("two_clusters")
    state = cj.mixture(model, observations).init(cj.sample_prior(key, model))
    for name in TARGETS:
        step = cj.mixture(model, observations, latent=getattr(cj, name)).step

        def run(keys: jax.Array, state: tuple, step=step) -> tuple:
            return jax.lax.scan(lambda state, key: step(key, state), state, keys)

        calls[name] = (run, (jax.random.split(key, SWEEPS), state))
    return [
        {
            "kernel": name,
            "clusters": clusters,
            "ms": ms / SWEEPS,
            "compile_s": seconds,
            "peak_MB": round(timing.peak_megabytes()),
        }
        for name, (ms, seconds) in timing.time_in_turns(calls, 2).items()
    ]


def main() -> None:
    rows = [row for clusters in TARGETS["ffbs"] for row in timing.in_new_process(measure, clusters)]
    print(__doc__, pd.DataFrame(rows).round(2).to_string(index=False), sep="\n")
    for row in rows:
        target = TARGETS[row["kernel"]][row["clusters"]]
        print(
            timing.judged(
                f"{row['kernel']}, {row['clusters']} clusters", row["ms"], target, False, " ms"
            )
        )
