"""Table 3: the smallest bulk ESS on one_cluster.csv, over all the time, compiling included."""

import os
import subprocess
import sys
import tempfile
import time
from unittest import mock

import jax
import numpy as np
import pandas as pd
from blackjax.diagnostics import ess_bulk

import chmm_jax as cj
from benchmarks import panels, peers, timing

COLD_TARGETS = {"one_cluster": 40, "two_clusters": 60}
WORK = {"num_chains": 2, "num_warmup": 300, "num_samples": 400}


def ours() -> dict:
    began = time.perf_counter()
    fit = cj.fit(panels.observations("one_cluster"), cj.Model((2, 2, 2)), progress=False, **WORK)
    return {"ESS": fit.summary()["ess_bulk"].min(), "seconds": time.perf_counter() - began}


def numpyro_nuts() -> dict:
    """Two chains, one on each core, with a dense mass matrix and the same priors."""
    from numpyro.infer import MCMC, NUTS, init_to_median

    # From its default start, a chain can settle with the meaning of the states swapped.
    kernel = NUTS(peers.numpyro_model, dense_mass=True, init_strategy=init_to_median)
    began = time.perf_counter()
    run = MCMC(kernel, progress_bar=False, **WORK)
    run.run(jax.random.key(0), panels.observations("one_cluster"))
    draws = jax.device_get(run.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - began
    parts = [
        draws[n].reshape(*draws[n].shape[:2], -1)
        for n in ("initial", "emission", "intercept", "coupling")
    ]
    return {"ESS": float(ess_bulk(np.concatenate(parts, axis=2)).min()), "seconds": seconds}


def cold_process(name: str) -> tuple[float, bool]:
    """Time the whole command with no compilation cache; also say whether it converged."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-m",
            "chmm_jax",
            "fit",
            panels.FOLDER / f"{name}.csv",
            "--out",
            out,
        ]
        command += ["--id", "patient", "--time", "month", "--channels", ",".join(panels.CHANNELS)]
        command += ["--clusters", str(panels.CLUSTERS[name])]
        began, uncached = time.perf_counter(), {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        printed = subprocess.run(
            command, check=True, capture_output=True, text=True, env=os.environ | uncached
        )
        return time.perf_counter() - began, "\nConverged:" in printed.stdout


def main() -> None:
    for name, target in COLD_TARGETS.items():
        seconds, converged = cold_process(name)
        label = f"chmm-jax fit {name}.csv, cold, {'converged' if converged else 'NOT CONVERGED'}"
        print(timing.judged(label, seconds, target if converged else 0, False, " s"))
    rows = {"chmm_jax": timing.in_new_process(ours)}
    with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES="2"):
        rows["NumPyro"] = timing.in_new_process(numpyro_nuts)
    table = pd.DataFrame(rows).T
    rate = table["ESS"] / table["seconds"]
    print(__doc__, table.assign(**{"ESS/s": rate}).round(2).to_string(), sep="\n")
    print(timing.judged("ESS a second", rate["chmm_jax"], 15, unit=""))
    print(timing.judged("against NumPyro", rate["chmm_jax"] / rate["NumPyro"], 20))
