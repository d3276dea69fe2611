"""The sampler of `cj.fit` as a kernel: the stages of `ensemble`, for all chains in one program."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from chmm_jax.errors import InputError, check_count, check_probability, is_traced
from chmm_jax.kernels import approximations, ensemble
from chmm_jax.kernels import collapsed_target as target
from chmm_jax.kernels.binding import bind, with_priors
from chmm_jax.kernels.ensemble import Chain, Ensemble, EnsembleHMCInfo, Tuning
from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.kernels.tuning import select
from chmm_jax.likelihood.layout import Layout
from chmm_jax.model import symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.own_prior import LogPrior
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.priors import Priors
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import loops
from chmm_jax.panel.inputs import Covariates, Labels, Observations
from chmm_jax.panel.preparing import prepare


class Mode(Protocol):
    """What the kernel reads of a mode that `cj.find_modes` has found."""

    @property
    def params(self) -> AnyParams: ...

    @property
    def coordinates(self) -> np.ndarray: ...

    @property
    def approximation(self) -> NormalApproximation | None: ...


class EnsembleHMCState(NamedTuple):
    """All `chains`, the `tuning` that they have learnt together, and the number of the next `iteration`."""

    chains: Chain
    tuning: Tuning
    iteration: Array

    @property
    def position(self) -> AnyParams:
        """The parameters of each chain. To move them yourself, call `init` again."""
        return self.chains.point.params

    @property
    def coordinates(self) -> Float[Array, "chain d"]:
        """[chain, d], the same in unconstrained coordinates."""
        return self.chains.point.position


def over_chains(function: Callable, data: Layout, *stacks: PyTree) -> PyTree:
    """Map a function that evaluates the likelihood, side by side unless its layout is faster one by one."""
    if data.tiles.suits_vmap:
        return jax.vmap(function)(*stacks)
    return lax.map(lambda row: function(*row), stacks)


def known_movable(model: BaseModel, data: Data) -> tuple[int, ...]:
    """List the clusters that may change places. With traced labels, none is known to."""
    if is_traced(data.labels):
        return ()
    return tuple(symmetry.movable_clusters(model, data.labels).tolist())


def start(
    model: BaseModel, data: Layout, tuning: Tuning, coordinates: Float[Array, "chain d"]
) -> EnsembleHMCState:
    """Return chains that have not been evaluated, with the copies of a `first_tuning` filled in."""
    chains = jax.vmap(functools.partial(ensemble.first_chain, model, data, tuning))(coordinates)
    stack, orders = tuning.approximations, jnp.asarray(tuning.cluster_orders)
    with jax.default_matmul_precision("highest"):
        firsts = jax.tree.map(lambda x: jnp.asarray(x[:, 0]), stack)
        stack = lax.map(lambda normal: approximations.with_copies(normal, model, orders), firsts)
    tuning = jax.tree.map(jnp.asarray, tuning._replace(approximations=stack))
    return EnsembleHMCState(chains, tuning, jnp.zeros((), jnp.int32))


def step(
    rules: Ensemble, rng_key: PRNGKeyArray, state: EnsembleHMCState, data: Layout
) -> tuple[EnsembleHMCState, EnsembleHMCInfo]:
    """Move every chain, tune their step size by the mean acceptance rate, and refit if a window ends."""
    chains, tuning, iteration = state
    keys = jax.random.split(rng_key, len(state.coordinates))
    chains, info = over_chains(
        lambda key, chain: rules.move(key, chain, tuning, data, iteration), data, keys, chains
    )
    rate = info.acceptance_rate.mean()
    chains = jax.vmap(lambda chain: rules.tune_step_size(chain, rate, iteration))(chains)

    stop, ends = iteration + 1, np.array([0, *ensemble.window_ends(rules.num_warmup)], np.int32)
    first, is_end = jnp.where(ends < stop, ends, 0).max(), (ends == stop).any()

    def refitted() -> tuple[Chain, Tuning]:
        new = ensemble.refit(rules.model, chains, tuning, first, stop, stop == rules.num_warmup)
        return select(is_end, (new.chains, new.tuning), (chains, tuning))

    chains, tuning = loops.either(~is_end, lambda: (chains, tuning), refitted)
    return EnsembleHMCState(chains, tuning, stop), info


def init(
    position: AnyParams,
    model: BaseModel,
    observations: Observations,
    *,
    modes: Sequence[Mode] = (),
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> EnsembleHMCState:
    """Start the chains and their warm-up at `position`, a `Params` with an axis of chains first."""
    model = with_priors(model, priors, log_prior)
    data = prepare(model, observations)
    return _started(position, model, _laid_out(model, data), modes, known_movable(model, data))


def _laid_out(model: BaseModel, observations: Observations | Layout) -> Layout:
    if isinstance(observations, Layout):
        return observations
    return target.for_chains(model, prepare(model, observations))


def _started(
    position: AnyParams,
    model: BaseModel,
    data: Layout,
    modes: Sequence[Mode],
    movable: Sequence[int],
) -> EnsembleHMCState:
    if np.ndim(getattr(position, "weights", np.zeros((0, 0)))) != 2:
        raise InputError(
            "position has no axis of chains. Stack one Params for each chain, for example by "
            "jax.vmap(cj.sample_prior, (0, None))(keys, model)."
        )
    coordinates = target.unconstrain(model, position)
    if (
        modes
    ):  # The chains will be held to the modes' order of the states, so they must start in it.
        ordered = jax.vmap(functools.partial(symmetry.in_order, model))(position)
        coordinates = target.unconstrain(model, ordered)
    dense = target.num_dense(model)
    normals = [
        mode.approximation or approximations.vague(mode.coordinates[:dense]) for mode in modes
    ]
    peaks: Fields = {
        name: np.stack([getattr(mode.params, name) for mode in modes])
        for name in (model.blocks if modes else ())
    }
    tuning = ensemble.first_tuning(
        model,
        normals or [approximations.vague(coordinates[0, :dense])],
        peaks,
        movable,
        data.is_approximate,
    )
    return _evaluated(model, data, tuning, coordinates)


@jax.jit
def _evaluated(
    model: BaseModel, data: Layout, tuning: Tuning, coordinates: Array
) -> EnsembleHMCState:
    def evaluated(chain: Chain) -> Chain:
        offset = target.first_offset(model, data, chain.point.position)
        posterior = Ensemble(model, 0, 0).posterior(data, tuning, offset)
        point = posterior.refined(posterior.at(chain.point.position, chain.point.log_weight))
        point = point._replace(log_weight=posterior.log_weight_fn(point))
        return chain._replace(point=point, offset=offset)

    state = start(model, data, tuning, coordinates)
    return state._replace(chains=over_chains(evaluated, data, state.chains))


def build_kernel(
    model: BaseModel,
    *,
    num_warmup: int = 150,
    target_acceptance_rate: float = 0.8,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
) -> Callable:
    """Return `kernel(rng_key, state, observations)`."""
    model = with_priors(model, priors, log_prior)
    num_warmup = check_count("num_warmup", num_warmup, 0)
    check_probability("target_acceptance_rate", target_acceptance_rate)
    rate = target.acceptance_rate_for(model, target_acceptance_rate)
    jitted = jax.jit(functools.partial(step, Ensemble(model, num_warmup, rate)))

    def kernel(
        rng_key: PRNGKeyArray, state: EnsembleHMCState, observations: Observations
    ) -> tuple[EnsembleHMCState, EnsembleHMCInfo]:
        return jitted(rng_key, state, _laid_out(model, observations))

    return kernel


def as_top_level_api(
    model: BaseModel,
    observations: Observations,
    *,
    num_warmup: int = 150,
    target_acceptance_rate: float = 0.8,
    modes: Sequence[Mode] = (),
    surrogate: bool = False,
    priors: Priors | None = None,
    log_prior: LogPrior | None = None,
    covariates: Covariates | None = None,
    labels: Labels | None = None,
) -> SamplingAlgorithm:
    """HMC for several chains that are tuned together. Its position is a `Params` with an axis of chains.

    This is the sampler of `cj.fit` and `cj.sample_posterior`. States and labels are summed out. The chains
    share their step size, the length of each trajectory, and a dense mass matrix, which they learn from all
    their draws and gradients. Discard the first `num_warmup` draws. Start the chains in one mode, or give
    `modes`: chains in different ones would teach each other the wrong mass matrix.

    Args:
        model: a `Model` or a `JointModel`, with at most 4,096 joint states.
        observations: integers [N, T, D], −1 for missing.
        num_warmup: for how many steps the kernel tunes itself.
        target_acceptance_rate: what the step size is tuned for. Raise it against divergences.
        modes: some that `cj.find_modes` has found. Each gets its own mass matrix, and the chains jump
            between them. Their states keep the order that they have there. Find them under the same priors.
        surrogate: let the trajectories follow a cheaper likelihood: in continuous time, that of rounded gaps
            and covariates. The Metropolis tests keep the draws exact. Where the rounding is too coarse,
            they refuse most proposals.
        priors: in place of the model's. Their numbers may be traced.
        log_prior: a function of the parameters, which is added to the log-prior.
        covariates: by name, arrays [N] or [N, T] for the covariates that the model names.
        labels: integers [N], each individual's known cluster or −1.

    Example:
        >>> import jax, chmm_jax as cj
        >>> model, key = cj.Model(num_states=(2,), num_clusters=2), jax.random.key(0)
        >>> params = cj.sample_prior(key, model)
        >>> observations = cj.simulate(key, model, params, 20, 4).observations
        >>> sampler = cj.ensemble_hmc(model, observations)
        >>> starts = jax.tree.map(lambda x: jax.numpy.stack([x] * 4), params)
        >>> state, info = sampler.step(key, sampler.init(starts))
        >>> state.position.emission.shape, info.acceptance_rate.shape
        ((4, 2, 1, 2, 2), (4,))
    """
    model = with_priors(model, priors, log_prior)
    data = prepare(model, observations, covariates, labels)
    movable = known_movable(model, data)
    kernel = build_kernel(
        model, num_warmup=num_warmup, target_acceptance_rate=target_acceptance_rate
    )
    layout = target.for_chains(model, data, surrogate)
    return bind(
        lambda params, data, _: _started(params, model, data, modes, movable), kernel, layout
    )
