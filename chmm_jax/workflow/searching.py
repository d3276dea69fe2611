"""`find_modes`: the search that precedes a fit, on its own."""

import dataclasses
from typing import NamedTuple

import numpy as np

from chmm_jax.model.params import AnyParams
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.inputs import Covariates, Ends, Inputs, Labels, Observations, Times
from chmm_jax.sampling.run import Run
from chmm_jax.sampling.settings import Settings


class Mode(NamedTuple):
    """One mode of a posterior: a peak, with any others that a chain reaches from it unaided.

    Attributes:
        params: the parameters at its highest peak.
        coordinates: [d], the same point in unconstrained coordinates.
        logdensity: there, as `cj.collapsed_nuts.logdensity` gives it. In continuous time it may be
            that of rounded gaps and covariates, which is off by a few. Where the likelihood is too
            costly to climb, it is the score of a short run, and `params` that run's mean.
        share: its estimated share of the posterior mass.
        num_starts: how many independent starts led to it.
        covariance: [d, d], of a normal approximation in the coordinates. None where that is too
            costly, as past 600 free parameters; `share` then compares heights alone.
    """

    params: AnyParams
    coordinates: np.ndarray
    logdensity: float
    share: float
    num_starts: int
    covariance: np.ndarray | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Search:
    """What `cj.find_modes` found.

    Attributes:
        model: the model of the parameters, which knows where its covariates are centred.
        modes: each `Mode`, heaviest first. Those far below the best are not kept.
        converged: whether at least three independent starts led to the first.
        exact: whether the modes were ranked under the true model and on all the data: by mass, or
            else by short runs. If not, their log-densities may be those of a sample.
        num_starts, num_gradients: what the search took.
    """

    model: BaseModel
    modes: tuple[Mode, ...]
    converged: bool
    exact: bool
    num_starts: int
    num_gradients: int

    def __repr__(self) -> str:
        best = self.modes[0]
        state = "converged" if self.converged else "not converged"
        return (
            f"Search({state}; the best of {len(self.modes)} modes has a log-density of "
            f"{best.logdensity:,.1f} and {best.share:.0%} of the mass, and {best.num_starts} of "
            f"{self.num_starts} starts led to it)"
        )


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
    found = run.survey()
    modes = tuple(
        Mode(
            hill.summit.params,
            hill.summit.coordinates,
            hill.summit.logdensity,
            float(share),
            hill.num_starts,
            None if hill.chart is None else hill.chart.root @ hill.chart.root.T,
        )
        for hill, share in zip(found.hills, found.shares, strict=True)
    )
    facts = found.is_confirmed, found.is_exact, found.num_starts, found.num_gradients
    return Search(run.model, modes, *facts)
