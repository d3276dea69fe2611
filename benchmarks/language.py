"""What ties and random effects achieve, and what they cost. All data are simulated.

- calibration: simulation-based calibration of a coupled mixture with a spline, a tie and two random effects.
- trait: one lasting trait raises two processes that are not linked.
- tied: 2,000 patients with 13 monthly visits, in three subgroups that share their coupling.
- cost: a default fit and a gradient, with a random effect for each individual and without.
"""

import argparse
import dataclasses
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import chmm_jax as cj
from benchmarks import default_fits, panels, timing
from benchmarks.calibration import DRAWS, INDIVIDUALS, STEPS, is_uniform
from chmm_jax.kernels import collapsed_target
from chmm_jax.model import space
from chmm_jax.results.answers import effects
from chmm_jax.runtime import compiling
from experiments.support import trial

COVARIATES = {"age": np.linspace(0, 1, INDIVIDUALS), "centre": np.arange(INDIVIDUALS) % 4}
MODEL = cj.Model(
    (2, 2),
    2,
    formulas={"transition": "ns(age, knots=[0.5], boundary=[0, 1]) + (1 | centre) + (1 | id)"},
    tied=[{"parameter": "coupling"}],
    groups={"centre": 4, "id": INDIVIDUALS},
)
TRAIT = {"transition": "(1 | id)"}


def statistics(params: cj.Params, observations: jax.Array) -> jax.Array:
    """These depend neither on the numbers of the clusters, nor on the sign of a random effect."""
    plain = [(x, MODEL.blocks[x].free[0]) for x in ("initial", "intercept", "coupling", "emission")]
    averages = [params.weights @ getattr(params, name)[:, free] for name, free in plain]
    on_moves = jnp.tensordot(params.weights, params.transition_effect, 1)[..., [0, 1], [1, 0]]
    shifts = on_moves[2:, 0, :1] * params.random_effect[0, :, :2]
    total = cj.log_likelihood(MODEL, params, observations, covariates=COVARIATES).sum()
    others = on_moves[:2], abs(on_moves[2:]), shifts, params.weights.max(), total
    return jnp.concatenate([*averages, *map(jnp.ravel, others)])


def ranks(key: jax.Array) -> jax.Array:
    truth_key, data_key, fit_key = jax.random.split(key, 3)
    truth = cj.sample_prior(truth_key, MODEL)
    simulated = cj.simulate(data_key, MODEL, truth, INDIVIDUALS, STEPS, covariates=COVARIATES)
    observations = simulated.observations.at[:, 2].set(-1)
    options = {"num_samples": 100, "max_thin": 1, "covariates": COVARIATES}
    draws = cj.sample_posterior(fit_key, MODEL, observations, **options).draws
    kept = jax.tree.map(lambda x: x[:, 19::20].reshape(-1, *x.shape[2:])[:DRAWS], draws)
    found = jax.vmap(statistics, (0, None))(kept, observations)
    return (found < statistics(truth, observations)).sum(0)


def calibration(replicates: int = 200) -> bool:
    return is_uniform(
        "language", cj.batch_map(ranks, jax.random.split(jax.random.key(0), replicates))
    )


def with_a_trait(count: int, seed: int) -> np.ndarray:
    """Return results [N, 7, 2]. A trait of SD 1.5 is added to all log odds of being positive."""
    rng = np.random.default_rng(seed)
    trait, states = 1.5 * rng.normal(size=(count, 1)), [rng.random((count, 2)) < 0.3]
    for _ in range(6):
        states.append(rng.random((count, 2)) < expit(np.where(states[-1], 0.5, -1.5) + trait))
    return (rng.random((count, 7, 2)) < np.where(np.stack(states, 1), 0.9, 0.03)).astype(int)


def clear_links(data: object, model: cj.Model, seed: int = 0) -> set[tuple[str, str]]:
    fit = cj.fit(data, model, seed=seed, progress=False)
    table = effects.of_coupling(fit).query("clear")
    found = set(zip(table["source"], table["process"], strict=True))
    print(f"  {fit!r} finds {sorted(found) or 'no link'}", flush=True)
    return found


def trait(studies: int = 3) -> bool:
    claimed = np.zeros(2, int)
    for seed in range(studies):
        print(f"trait, study {seed}: without the random effect, and with it")
        models = cj.Model((2, 2)), cj.Model((2, 2), formulas=TRAIT)
        claimed += [bool(clear_links(with_a_trait(500, seed), model, seed)) for model in models]
    print(f"Of {studies} studies, {claimed[0]} claim a link without it, and {claimed[1]} with it.")
    return not claimed[1]


def tied(studies: int = 2) -> bool:
    true = {tuple(str(trial.SITES.index(x)) for x in link) for link in trial.ODDS_RATIOS}
    (model, truth), found = trial.truth("treated"), np.zeros(2, int)
    for seed in range(studies):
        print(
            f"tied, study {seed}: separate coupling, and shared. The true links are {sorted(true)}."
        )
        observations = cj.simulate(jax.random.key(seed), model, truth, 2000, 13).observations
        models = model, dataclasses.replace(model, tied=[{"parameter": "coupling"}])
        found += [len(clear_links(observations, x, seed) & true) for x in models]
    print(
        f"Of {studies * len(true)} true links, {found[0]} are found without the tie, and {found[1]} with it."
    )
    return found[1] > found[0]


def gradient(count: int) -> tuple:
    model = cj.Model((2, 2), formulas=TRAIT, groups={"id": count})
    point = space.unconstrain(model, cj.sample_prior(jax.random.key(0), model))
    layout = collapsed_target.laid_out(model, with_a_trait(count, 0), None, None)
    return lambda x, data: jax.grad(collapsed_target.logdensity(model, data))(x), (point, layout)


def cost() -> bool:
    calls = {str(count): gradient(count) for count in (1000, 10_000)}
    print("under jax.jit", timing.time_in_turns(calls, 3))
    times = timing.time_in_turns(calls, 3, lambda x: compiling.Program(x).jitted)
    growth = times["10000"][0] / times["1000"][0]
    print(
        times,
        timing.judged("as in a fit, a gradient for ten times the individuals", growth, 12, False),
        sep="\n",
    )
    study = [panels.FOLDER / "one_cluster.csv", "--id", "patient", "--time", "month"]
    study += ["--channels", ",".join(panels.CHANNELS)]
    with tempfile.TemporaryDirectory() as folder:
        plain, mixed = (
            default_fits.timed(default_fits.ROOT, [*study, *more], 0, Path(folder, str(len(more))))
            for more in ([], ["--formula", "transition=(1 | patient)"])
        )
    ratio = mixed["seconds"] / plain["seconds"]
    print(
        plain, mixed, timing.judged("a default fit with random effects", ratio, 5, False), sep="\n"
    )
    return growth <= 12 and ratio <= 5 and mixed["converged"]


def main() -> None:
    checks = {check.__name__: check for check in (calibration, trait, tied, cost)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checks", nargs="*", default=list(checks))
    outcomes = [checks[name]() for name in parser.parse_args().checks]
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
