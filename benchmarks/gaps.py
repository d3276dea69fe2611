"""The cost of the exact gradient in continuous time, as the visits and their gaps vary.

There are three coupled binary processes, two clusters and one cause. Every row has gaps from 0.6 to 1.4.
A multiple of a power of two, such as 0.5, would be cheaper than others.
"""

import jax
import numpy as np
import pandas as pd

import chmm_jax as cj
from benchmarks import timing

MODEL = cj.Model((2, 2, 2), 2, continuous_time=True, causes=["death"], time_scale=10.0)
ROWS = {
    "base": (500, 10, None),
    "ten times the individuals": (5000, 10, None),
    "ten times the visits of each": (500, 100, None),
    "two distinct gaps": (500, 10, 2),
    "twenty distinct gaps": (500, 10, 20),
}


def data_of(individuals: int, visits: int, distinct: int | None) -> object:
    """Return a study in which every second individual dies just after its last visit."""
    rng, shape = np.random.default_rng(0), (individuals, visits)
    gaps = rng.choice(np.linspace(0.6, 1.4, distinct or 10**6), shape)
    times = np.cumsum(gaps, axis=1)
    return cj.prepare(
        MODEL,
        rng.integers(2, size=(*shape, 3)),
        times=times - gaps,
        end_time=times[:, -1],
        end_cause=np.arange(individuals) % 2,
    )


@jax.value_and_grad
def with_gradient(params: cj.Params, data: object) -> jax.Array:
    return cj.log_likelihood(MODEL, params, data).sum()


def main() -> None:
    params = cj.sample_prior(jax.random.key(0), MODEL)
    studies = {name: data_of(*sizes) for name, sizes in ROWS.items()}
    calls = {name: (with_gradient, (params, jax.device_put(x))) for name, x in studies.items()}
    found = timing.time_in_turns(calls, seconds=3)
    rows = {
        name: {
            "visits": ROWS[name][0] * ROWS[name][1],
            "distinct gaps": len(np.unique(data.gaps[data.gaps > 0])),
            "milliseconds": found[name][0],
            "ratio": found[name][0] / found["base"][0],
        }
        for name, data in studies.items()
    }
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


if __name__ == "__main__":
    main()
