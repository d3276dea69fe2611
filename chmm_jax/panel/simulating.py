"""`cj.simulate`: simulated data in the form in which users pass theirs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Real

from chmm_jax.errors import check_count, concrete
from chmm_jax.model.params import AnyParams
from chmm_jax.model.simulation import Simulation, simulate_like, with_zeros
from chmm_jax.model.space import checked_params
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics.arrays import namespace
from chmm_jax.panel.containers import unpack
from chmm_jax.panel.inputs import Covariates, Labels, Times
from chmm_jax.panel.preparing import prepare
from chmm_jax.panel.timing import checked_times


class SimulationWithEndings(NamedTuple):
    """What `cj.simulate` returns for a model with causes: the fields of a `Simulation`, and two more.

    From its ending on, an individual's observations are missing and its states are −1.

    Attributes:
        end_time: [N], the time of the ending, or else of the last step. On a grid it counts steps.
        end_cause: [N], counted from 1; or 0 for those who were followed to the last step.
    """

    observations: Real[Array, "N T D"]
    states: Int[Array, "N T C"]
    labels: Int[Array, " N"]
    end_time: Float[Array, " N"]
    end_cause: Int[Array, " N"]


def placeholders(model: BaseModel, shape: tuple[int, int]) -> Real[np.ndarray, "N T D"]:
    """Return a possible result for every individual, step and channel."""
    shown = [x.untraced.placeholder + x.zero if x else 0 for x in model.channel_families]
    return np.broadcast_to(
        np.array(shown, float if model.families else np.int8), (*shape, len(shown))
    )


def simulate(
    rng_key: PRNGKeyArray,
    model: BaseModel,
    params: AnyParams,
    num_individuals: int,
    num_steps: int,
    *,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
    times: Times | None = None,
) -> Simulation | SimulationWithEndings:
    """Simulate `num_individuals` series of `num_steps`, with no visit missed.

    `covariates` maps names to arrays [N] or [N, T], and `labels` [N] fixes the clusters that are not −1.
    In continuous time, `times` [N, T] or [T] are those of the steps. The result is a `Simulation`, or for a
    model with causes a `SimulationWithEndings`.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> simulated = cj.simulate(key, model, params, num_individuals=20, num_steps=4)
        >>> simulated.observations.shape, simulated.labels.shape
        ((20, 4, 1), (20,))
    """
    params = checked_params(model, params)
    shape = check_count("num_individuals", num_individuals), check_count("num_steps", num_steps)
    blank = placeholders(model, shape)  # With a result at every step, every covariate is checked.
    clock = np.broadcast_to(np.arange(num_steps, dtype=float), shape)
    if times is not None:
        times = clock = checked_times(unpack("times", times), np.ones(shape, bool))
    end_time = clock[:, -1] if model.causes else None
    end_cause = np.zeros(len(clock), int) if model.causes else None
    data = prepare(
        model, blank, covariates, labels, times=times, end_time=end_time, end_cause=end_cause
    )
    simulated, ends = simulate_like(rng_key, model, params, data)
    observations = with_zeros(model, simulated.observations)[:, :num_steps]
    states = simulated.states[:, :num_steps]
    if ends is None:
        return Simulation(observations, states, simulated.labels)
    ends = ends if concrete(ends.step) is None else jax.device_get(ends)
    step = ends.step.clip(max=num_steps - 1)[:, None]
    is_followed = (np.arange(num_steps)[None] <= step)[..., None]
    missing = np.nan if model.families else -1
    # On a grid, an ending is listed at the next step.
    after_the_step = ends.elapsed if model.continuous_time else ends.cause > 0
    return SimulationWithEndings(
        observations=namespace(observations, clock, step).where(is_followed, observations, missing),
        states=jnp.where(is_followed, states, -1),
        labels=simulated.labels,
        end_time=namespace(clock, step).take_along_axis(clock, step, 1)[:, 0] + after_the_step,
        end_cause=ends.cause,
    )
