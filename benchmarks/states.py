"""Table 1: one draw of all hidden states, for 1,000 individuals, 20 steps and 10 particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import gmean

import chmm_jax as cj
from benchmarks import peers, timing

# Milliseconds of the authors' R and C++ package on an AMD EPYC; not timed in this run.
AUTHORS = pd.DataFrame.from_dict(
    {
        (2, 4): (70, 112, 102),
        (4, 4): (179, 371, 128),
        (2, 8): (298, 613, 274),
        (4, 8): (868, 2074, 342),
        (8, 4): (643, 1924, 293),
        (2, 16): (1534, 3819, 797),
        (8, 8): (3152, 10478, 546),
        (4, 16): (5370, 14693, 1046),
        (8, 16): (28219, 77544, 2707),
    },
    orient="index",
    columns=["iffbs", "fffbs", "particle_filter"],
)
KERNELS = ["ffbs", "iffbs", "fffbs", "particle_filter", "particle_gibbs"]


def workload(width: int, processes: int) -> tuple[cj.CoupledHMM, jax.Array]:
    """Parameters from the default prior, and data simulated from them."""
    model = cj.Model((width,) * processes)

    def make(key: jax.Array) -> tuple[cj.CoupledHMM, jax.Array]:
        params = cj.sample_prior(key, model)
        data = cj.simulate(jax.random.fold_in(key, 1), model, params, 1000, 20)
        return cj.cluster_hmm(model, params, data.observations), data.states

    hmm, states = jax.jit(make)(jax.random.key(0))
    return hmm, jnp.asarray(states)


def measure(width: int, processes: int) -> tuple[dict, float]:
    """Time one row. The memory is the peak of all our kernels together, before the peers run."""
    (hmm, states), key = workload(width, processes), jax.random.key(1)
    small = width**processes <= 256
    kernels = {name: getattr(cj, name) for name in KERNELS if small or name != "ffbs"}
    calls = {name: (k.build_kernel(), (key, k.init(states), hmm)) for name, k in kernels.items()}
    first = timing.time_in_turns(calls, 0.01)
    memory = timing.peak_megabytes()
    calls["textbook"] = (peers.textbook_filter, (key, hmm))
    if small:
        calls["dynamax"] = peers.dynamax_call(key, hmm)
    times = timing.time_in_turns(calls, 0.6)
    return {
        name: (ms, first.get(name, (0, seconds))[1]) for name, (ms, seconds) in times.items()
    }, memory


def main() -> None:
    results = [timing.in_new_process(measure, *row) for row in AUTHORS.index]
    ms, compiling = (
        pd.DataFrame(
            [{name: pair[i] for name, pair in times.items()} for times, _ in results], AUTHORS.index
        )
        for i in (0, 1)
    )
    memory, slowest = np.array([peak for _, peak in results]), compiling[KERNELS].max(axis=1)
    table = ms.assign(compile_s=slowest, peak_MB=memory.round()).rename_axis("K, C")
    print(__doc__, "Milliseconds.", table.round(1).to_string(na_rep="-"), sep="\n")
    speedup = AUTHORS / ms[AUTHORS.columns]
    for name, target in {"particle_filter": 8, "iffbs": 20, "fffbs": 30}.items():
        print(timing.judged(f"{name} against the authors'", gmean(speedup[name]), target))
    print(timing.judged("the worst row against the authors'", speedup.min().min(), 4))
    print(
        timing.judged(
            "particle_filter against the textbook's",
            gmean(ms["textbook"] / ms["particle_filter"]),
            3,
        )
    )
    print(
        timing.judged(
            "particle_gibbs's time over the filter's",
            gmean(ms["particle_gibbs"] / ms["particle_filter"]),
            1.5,
            False,
        )
    )
    print(timing.judged("ffbs against dynamax", gmean((ms["dynamax"] / ms["ffbs"]).dropna()), 2))
    print(timing.judged("longest compilation", slowest.max(), 10, False, " s"))
    print(timing.judged("most memory", memory.max() / 1024, 2, False, " GB"))
