"""Many simulated trials in one `vmap` of `cj.sample_posterior`, beside a loop over the release's `cj.fit`.

The trials are like `two_clusters.csv`: their truth is its posterior mean, swabs are taken at months 0, 1, 3
and 6, and a tenth of them are missing. `cj.batch_map` is timed too. All times include compiling.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import chmm_jax as cj
from benchmarks import default_fits, panels, timing

MODEL, MONTHS = cj.Model((2, 2, 2), 2), (0, 1, 3, 6)
LOOP = """
import sys, time, numpy as np, chmm_jax as cj
began, model = time.perf_counter(), cj.Model((2, 2, 2), 2)
fits = (cj.fit(x, model, seed=i, progress=False) for i, x in enumerate(np.load(sys.argv[1])))
print(np.mean([fit.verdict.converged for fit in fits]), time.perf_counter() - began)
"""


def truth() -> cj.Params:
    """The reference lists one entry of each row of two."""
    fields = {name: np.zeros(block.shape) for name, block in MODEL.blocks.items()}
    for entry, mean in panels.reference("two_clusters")["mean"].items():
        name, index = entry.removesuffix("]").split("[")
        *row, column = map(int, index.split(","))
        other = -mean if name in ("intercept", "coupling") else 1 - mean
        fields[name][(*row, column)], fields[name][(*row, 1 - column)] = mean, other
    return cj.Params(**fields)


def trial(key: jax.Array, params: cj.Params, patients: int) -> jax.Array:
    data_key, missing_key = jax.random.split(key)
    swabs = cj.simulate(data_key, MODEL, params, patients, MONTHS[-1] + 1).observations
    is_visit = np.isin(np.arange(swabs.shape[1]), MONTHS)[None, :, None]
    return jnp.where(is_visit & jax.random.bernoulli(missing_key, 0.9, swabs.shape), swabs, -1)


def trials(count: int, patients: int, seed: int) -> np.ndarray:
    keys, params = jax.random.split(jax.random.key(seed), count), truth()
    return np.asarray(jax.jit(jax.vmap(lambda key: trial(key, params, patients)))(keys))


def vectorised(data: np.ndarray, seed: int, **options: int) -> dict[str, float]:
    """Fit all trials in one call. Coverage is that of the 90% intervals of the free parameters."""
    params, keys = truth(), jax.random.split(jax.random.key(seed + 1), len(data))

    def fitted(key: jax.Array, observations: jax.Array) -> tuple:
        run = cj.sample_posterior(key, MODEL, observations, **options)
        return run._replace(draws=cj.relabel(MODEL, run.draws, reference=params))

    began = time.perf_counter()
    program = jax.jit(jax.vmap(fitted)).lower(keys, data).compile()
    compiling = time.perf_counter() - began
    runs = jax.device_get(program(keys, data))
    seconds, covered = time.perf_counter() - began, {}
    for name, block in MODEL.blocks.items():
        low, high = np.quantile(getattr(runs.draws, name), [0.05, 0.95], axis=(1, 2))
        true = getattr(params, name)
        covered[name] = ((low < true) & (true < high))[:, block.free]
    return {
        "seconds": seconds,
        "of them compiling": compiling,
        "converged": runs.converged.mean(),
        "starts agreed": runs.starts_agree.mean(),
        "iterations a draw": runs.thin.mean(),
        "coverage": np.hstack(list(covered.values())).mean(),
        **{f"of {name}": own.mean() for name, own in covered.items()},
    }


def batched(data: np.ndarray, seed: int) -> tuple[float, float]:
    """Return the share that converge under `cj.batch_map`, and its seconds."""
    keys, began = jax.random.split(jax.random.key(seed + 1), len(data)), time.perf_counter()
    items = zip(keys, data, strict=True)
    found = list(cj.batch_map(lambda x: cj.sample_posterior(x[0], MODEL, x[1]).converged, items))
    return float(np.mean(found)), time.perf_counter() - began


def looped(data: np.ndarray) -> tuple[float, float]:
    """Return the share of the release's fits that converge, and their seconds."""
    with tempfile.TemporaryDirectory() as release:
        default_fits.unpack_release(Path(release))
        np.save(path := Path(release) / "trials.npy", data)
        command = [sys.executable, "-c", LOOP, path]
        printed = subprocess.run(command, cwd=release, check=True, capture_output=True).stdout
    converged, seconds = map(float, printed.split())
    return converged, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=64)
    parser.add_argument("--patients", type=int, default=200)
    parser.add_argument("--looped", type=int, default=64, help="how many the release fits")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    data = trials(options.trials, options.patients, options.seed)
    found = vectorised(data, options.seed)
    print(", ".join(f"{name} {value:.3g}" for name, value in found.items()), flush=True)
    converged, in_batches = batched(data, options.seed)
    print(f"batch_map took {in_batches:.0f} s, and {converged:.0%} converged.", flush=True)
    if count := min(options.looped, options.trials):
        converged, seconds = looped(data[:count])
        print(
            f"The release took {seconds:.0f} s for {count} trials, and {converged:.0%} converged."
        )
        for_all = seconds / count * options.trials
        print(timing.judged("one vmap, against the release", for_all / found["seconds"], 5))
        print(f"batch_map, against the release: {for_all / in_batches:.1f}×")


if __name__ == "__main__":
    main()
