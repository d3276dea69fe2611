"""Geweke's (2004) test, on many short independent chains.

Each chain starts from an exact draw of parameters, labels, states and data, and then alternates
the kernel with new data given the states. A correct kernel leaves that joint distribution as it
was, so any statistic has the same mean at the end as at the start. The chains are independent,
which gives the standard error of the change without estimating an autocorrelation.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import chmm_jax as cj
from tests.reference import z_limit

MISSING = np.zeros((4, 4, 2), bool)
MISSING[0, 1, 0] = MISSING[1, 2:] = MISSING[2, 0] = MISSING[2, 3, 1] = True


def _masked(model, observations):
    missing = np.tile(MISSING, len(model.num_symbols) // 2)
    return jnp.where(missing, jnp.nan if model.families else -1, observations)


# Compiling is most of this test's time.
_jit_for_one_call = functools.partial(
    jax.jit, compiler_options={"xla_backend_optimization_level": 0}
)


def _process_states(model, states):
    states = jnp.maximum(states, 0)
    if isinstance(model, cj.JointModel):
        return jnp.stack(jnp.unravel_index(states[..., 0], model.num_states), -1)
    return states


def _emission_rows(model, state):
    read = _process_states(model, state.states)[..., np.array(model.channel_process)]
    channel = jnp.arange(read.shape[-1])[None, None]
    return state.position.emission[state.labels[:, None, None], channel, read]


def _readings(model, state, channel):
    """The link of each reading's location, its scale and its shape."""
    params, labels = state.position, state.labels[:, None]
    own = labels, channel, _process_states(model, state.states)[..., model.channel_process[channel]]
    location = (
        jnp.log(params.location[own]) if model.families[channel].is_count else params.location[own]
    )
    shift = params.emission_effect[labels, 0, channel] * _covariates(model)["dose"]
    return location + shift, params.scale[own], params.shape[own]


def _new_observations(key, model, state):
    observations = jax.random.categorical(key, jnp.log(_emission_rows(model, state)))
    for channel in model.measured_channels:
        link, scale, shape = _readings(model, state, channel)
        first, second = jax.random.split(jax.random.fold_in(key, channel))
        match model.families[channel].name:
            case "gaussian":
                values = link + scale * jax.random.normal(first, link.shape)
            case "student-t":
                values = link + scale * jax.random.t(first, shape, link.shape)
            case "lognormal":
                values = jnp.exp(link + scale * jax.random.normal(first, link.shape))
            case "poisson":
                values = jax.random.poisson(first, jnp.exp(link))
            case "negative-binomial":
                values = jax.random.poisson(
                    first, jnp.exp(link) * jax.random.gamma(second, shape) / shape
                )
        observations = observations.astype(float).at[..., channel].set(values)
    return _masked(model, observations)


def _fits_of_readings(model, state, observations):
    for channel in model.measured_channels:
        family, (link, scale, _) = model.families[channel], _readings(model, state, channel)
        values = observations[..., channel]
        values = jnp.log(values + family.is_count / 2) if family.has_ratios else values
        gap = jnp.tanh((values - link) / (1 if family.is_count else scale))
        yield jnp.nansum(jnp.stack([gap, gap**2, gap * _covariates(model)["dose"]]), (1, 2))


def _statistics(model, state, observations):
    """Each parameter, its size, and how well parameters, labels, states and data fit together."""
    params, labels, states = state.position, state.labels, state.states
    values = jnp.concatenate([jnp.tanh(leaf).ravel() for leaf in jax.tree.leaves(params)])
    symbols = jnp.where(observations >= 0, observations, 0).astype(int)[..., None]
    fit = jnp.take_along_axis(_emission_rows(model, state), symbols, -1, mode="clip")[..., 0]
    fits = [jnp.where(observations >= 0, fit, 0).sum((0, 2)), params.weights[labels]]
    fits += [(labels[0] == labels[1:]), (states[:, 1:] == states[:, :-1]).sum((0, 1))]
    if isinstance(model, cj.Model):
        m, c = labels[:, None, None], jnp.arange(states.shape[2])[None, None]
        before, after, moved = states[:, :-1], states[:, 1:], states[:, 1:] >= 0
        own = params.intercept[m, c, before]
        other = params.coupling[m, c, 1 - c, before[..., ::-1], before]
        allowed = jnp.asarray(model.blocks["intercept"].allowed)[m, c, before]
        for term in (own, other, jax.nn.log_softmax(own + other, where=allowed)):
            term = jnp.take_along_axis(term, after[..., None], -1)[..., 0]
            fits += [jnp.where(moved, term, 0).sum((0, 1))]
        fits += [params.initial[m, c, states[:, :1]].sum((0, 1))]
    fits += _fits_of_readings(model, state, observations)
    if model.covariates("transition"):
        covariates = _covariates(model)
        age, dose = covariates["age"] - 50, covariates["dose"][:, :-1, None]
        fits += [params.membership_effect[labels, 0] * age]
        fits += [(params.initial_effect[m, 0, c, states[:, :1]] * age[:, None, None]).sum((0, 1))]
        fits += [
            jnp.where(moved, params.transition_effect[m, 0, c, before, after] * dose, 0).sum((0, 1))
        ]
    return jnp.concatenate([values, values**2, *(x.astype(float) for x in fits)])


def _covariates(model):
    rng = np.random.default_rng(0)
    values = {
        "age": 50 + 10 * rng.normal(size=4),
        "dose": rng.normal(size=(4, 4)),
        "arm": np.array(list("abca")),
    }
    if model.families:
        return {"dose": values["dose"] / 2}
    return values if model.covariates("transition") else None


@functools.cache
def _exact_draws(model, chains):
    at_risk = np.cumsum((~MISSING).any(2)[:, ::-1], axis=1)[:, ::-1] > 0

    def draw(key):
        prior_key, data_key = jax.random.split(key)
        params = cj.sample_prior(prior_key, model)
        truth = cj.simulate(
            data_key, model, params, *MISSING.shape[:2], covariates=_covariates(model)
        )
        states = truth.states
        if isinstance(model, cj.JointModel):
            states = states[..., :1] * model.num_states[1] + states[..., 1:]
        observations = _masked(model, truth.observations)
        return params, truth.labels, jnp.where(at_risk[..., None], states, -1), observations

    return _jit_for_one_call(jax.vmap(draw))(jax.random.split(jax.random.key(0), chains))


def z_scores(model, chains=8000, rounds=8, known=(), kernel=cj.mixture, fixed=(), **options):
    """Standardised changes of the statistics under `kernel(model, data, **options)`.

    It must move all parameters but those named in `fixed`.
    """
    params, labels, states, observations = _exact_draws(model, chains)

    def mixture(observations, labels):
        labels = jnp.where(np.isin(range(4), known), labels, -1) if known else None
        return kernel(model, observations, covariates=_covariates(model), labels=labels, **options)

    @_jit_for_one_call
    @jax.vmap
    def start(params, labels, states, observations):
        state = mixture(observations, labels).init(params)
        return state._replace(labels=labels, states=states), observations

    @functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
    @jax.vmap
    def one_round(key, state, observations):
        sweep_key, data_key = jax.random.split(key)
        state, _ = mixture(observations, state.labels).step(sweep_key, state)
        return state, _new_observations(data_key, model, state)

    def statistics(state, observations):
        return np.asarray(_all_statistics(model, state._replace(tuning=None), observations), float)

    first = last = start(params, labels, states, observations)
    for keys in jax.random.split(jax.random.key(1), (rounds, chains)):
        last = one_round(keys, *last)
    changes = statistics(*last) - statistics(*first)
    assert np.isfinite(changes).all()
    assert all((last[0].labels[:, n] == labels[:, n]).all() for n in known)
    for name, block in model.blocks.items():
        moved = getattr(last[0].position, name) != getattr(params, name)
        assert name in fixed or (np.mean(moved, 0)[block.estimated] > 0.5).all(), (
            f"{name} hardly moves"
        )
    changes = changes[:, changes.std(0) > 1e-6]
    return changes.mean(0) / changes.std(0) * chains**0.5


_all_statistics = _jit_for_one_call(jax.vmap(_statistics, (None, 0, 0)))


def passes(model, **options):
    z = z_scores(model, **options)
    print(f"largest |z| {abs(z).max():.2f} of {len(z)}, limit {z_limit(len(z)):.2f}")
    return abs(z).max() < z_limit(len(z))
