"""The samplers under comparison, each with its one name and its one colour."""

import dataclasses
import functools
from typing import Any

import chmm_jax as cj


@dataclasses.dataclass(frozen=True)
class Sampler:
    """One way to sample the posterior.

    Attributes:
        kernel: the name of its latent kernel in `chmm_jax`, or of its sampler in `cj.fit`.
        is_fitted: whether `cj.fit` runs it, from the modes that its search finds.
        published: whether it is one of the paper's four methods, whose β step is the random walk.
    """

    label: str
    colour: str
    kernel: str
    published: bool = False
    is_fitted: bool = False


SAMPLERS = {
    "joint": Sampler("unstructured HMM (paper)", "#8c564b", "ffbs", True),
    "iffbs-heuristic": Sampler("iFFBS, heuristic labels (paper)", "#e69f00", "iffbs", True),
    "fffbs": Sampler("fFFBS (paper)", "#cc79a7", "fffbs", True),
    "particle-filter": Sampler("particle filter (paper)", "#d52b00", "particle_filter", True),
    "ffbs": Sampler("FFBS (exact)", "#0059b2", "ffbs"),
    "iffbs": Sampler("iFFBS (exact)", "#009e73", "iffbs"),
    "fffbs-exact": Sampler("fFFBS with a Metropolis test (exact)", "#6a3d9a", "fffbs"),
    "particle-gibbs": Sampler("particle Gibbs (exact)", "#56b4e9", "particle_gibbs"),
    "nuts": Sampler("collapsed NUTS (exact)", "#444444", "nuts", is_fitted=True),
    "hmc": Sampler("collapsed HMC (exact)", "#000000", "hmc", is_fitted=True),
    "process-gibbs": Sampler("process Gibbs (exact)", "#7f9a00", "process-gibbs", is_fitted=True),
    "joint-hmc": Sampler("unstructured HMM, by HMC", "#b08968", "hmc", is_fitted=True),
}


@dataclasses.dataclass(frozen=True)
class Chains:
    """The table `[chains]` of a configuration. Counts are iterations of each chain.

    Attributes:
        extension: a published method that has not converged goes on, to at most this many times
            `num_samples`. That is its budget.
        exact_extension: the same for the exact samplers, which are meant to converge within it.
        transition: the β step of every sampler. "own" is the paper's for its methods, else HMC.
        nuts_discount: `cj.fit` makes this many times fewer draws. It has four chains and its own
            warm-up. Where all parameters must converge, it chooses its length too.
        max_seconds: the budget of `cj.fit` where it chooses its length.
    """

    seed: int = 0
    num_chains: int = 1
    num_warmup: int = 500
    num_samples: int = 500
    thin: int = 1
    num_particles: int = 10
    random_walk_steps: int = 5
    transition: str = "own"
    nuts_discount: int = 1
    extension: int = 1
    exact_extension: int = 1
    max_seconds: float = 900.0


def model_for(name: str, num_states: tuple[int, ...], num_clusters: int = 1) -> Any:
    """Return the model that a sampler fits: the paper's baseline is a model of its own."""
    return (cj.JointModel if name.startswith("joint") else cj.Model)(num_states, num_clusters)


def latent_kernel(name: str, num_particles: int) -> functools.partial:
    """Return the function from a `CoupledHMM` to the sampler's latent kernel."""
    options: dict[str, Any] = {"exact": True} if name == "fffbs-exact" else {}
    if name.startswith("particle"):
        options["num_particles"] = num_particles
    return functools.partial(getattr(cj, SAMPLERS[name].kernel), **options)


def transition_kernel(name: str, chains: Chains) -> tuple[str, int, int]:
    """Return the sampler's β kernel, its steps in a sweep, and the sweeps for which it tunes."""
    if (kernel := chains.transition) == "own":
        kernel = "random-walk" if SAMPLERS[name].published else "hmc"
    return kernel, chains.random_walk_steps if kernel == "random-walk" else 1, chains.num_warmup
