"""Recover covariate effects from simulated data, with each exact sampler."""

import argparse
import sys

import jax
import numpy as np

import chmm_jax as cj

N, STEPS, ROW = 5000, 6, np.array([-1.0, 1.0])
AGE = cj.Covariate("age", center=60, scale=10)
MODEL = cj.Model(
    (2, 2),
    2,
    membership_covariates=[AGE],
    initial_covariates=[AGE],
    transition_covariates=["treated"],
    shared_emission=True,
)
TRUTH = cj.Params(
    weights=np.array([0.65, 0.35]),
    initial=np.full((2, 2, 2), 0.5),
    intercept=np.array([[-1.2, -0.3], [0.5, 1.2]])[:, None, :, None] * np.ones((1, 2, 1, 1)) * ROW,
    coupling=np.zeros((2, 2, 2, 2, 2, 2)),
    emission=np.broadcast_to([[0.97, 0.03], [0.05, 0.95]], (2, 2, 2, 2)),
    membership_effect=0.05 * ROW[:, None],
    initial_effect=np.broadcast_to(0.04 * ROW, (2, 1, 2, 2)),
    transition_effect=np.broadcast_to(-0.4 * ROW, (2, 1, 2, 2, 2)),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "samplers", nargs="*", default=["nuts", "ffbs", "iffbs", "particle-gibbs", "fffbs-exact"]
    )
    rng, worst = np.random.default_rng(0), 0.0
    covariates = {"age": rng.normal(60, 10, N), "treated": rng.integers(2, size=N)}
    data = cj.simulate(jax.random.key(0), MODEL, TRUTH, N, STEPS, covariates=covariates)
    for sampler in parser.parse_args().samplers:
        counts = {
            "num_chains": 2,
            "num_warmup": 200,
            "num_samples": 300 if sampler == "nuts" else 1000,
        }
        fit = cj.fit(
            data.observations, MODEL, sampler, covariates=covariates, num_starts=4, **counts
        )
        for name in ("membership_effect", "initial_effect", "transition_effect"):
            draws, truth = fit.posterior[name].values, getattr(TRUTH, name)
            z = np.abs((draws.mean((0, 1)) - truth) / draws.std((0, 1))).max()
            slope = (draws.mean((0, 1)) * truth).sum() / (truth**2).sum()
            print(
                f"{sampler:15} {name:18} estimate / truth {slope:.2f}, largest error {z:.1f} SD",
                flush=True,
            )
            worst = max(worst, z)
    sys.exit(bool(worst > 4))


if __name__ == "__main__":
    main()
