"""`find_modes`: the search that precedes a fit, on its own."""

from chmm_jax.model.structure import BaseModel
from chmm_jax.modes.search import Search
from chmm_jax.panel.inputs import Covariates, Ends, Inputs, Labels, Observations, Times
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings


def find_modes(
    data: Observations,
    model: BaseModel,
    *,
    seed: int = Settings.seed,
    num_starts: int = Settings.num_starts,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    times: Times | None = None,
    end_time: Ends | None = None,
    end_cause: Ends | None = None,
) -> Search:
    """Find the modes of the posterior, and estimate the mass of each. The result is a `Search`.

    From each independent start the search climbs to a peak, and hops on to higher ones by moves
    such as splitting a cluster anew or exchanging two states. It ends when three to five starts have
    led to the highest peak. `cj.fit` makes this search itself; use it to start other samplers.

    Args:
        data: a `Panel`, or integers [individual, step, channel] with −1 for missing.
        model: a `Model` or a `JointModel`.
        seed: fixes the result.
        num_starts: the most independent starts to make.
        covariates, labels, times, end_time, end_cause: as in `cj.fit`.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> search = cj.find_modes(observations, model, num_starts=1)
        >>> search.modes[0].params.weights.shape
        (2,)
    """
    panel = Inputs(data, covariates, labels, times, end_time, end_cause).panel(model)
    run = Run(model, panel, Settings(seed=seed, num_starts=num_starts), devices=1)
    return run.find_modes()
