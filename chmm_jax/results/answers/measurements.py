"""What each state reads on a measured channel, and how well one reading tells the states apart."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from chmm_jax.model.families.bounded import VonMises
from chmm_jax.model.structure import BaseModel
from chmm_jax.posterior.draws import pooled
from chmm_jax.results import channels, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.channels import Measured
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.result import Result
from chmm_jax.results.wording import joined, name, percent
from chmm_jax.runtime import compiling

_PAIRS, _MOST_SPELT_OUT = 20_000, 4


def typical(fit: Result, channel: Measured) -> Drawn:
    """Return the typical reading of each cluster and state."""
    drawn = fit.drawn_quantities.of_kind(channel.typical)
    return drawn.where(drawn.labels["channel"] == channel.name)


@functools.partial(compiling.Program, num_static=1)
def _concordance(
    channel: int, model: BaseModel, key: jax.Array, states: dict[str, jax.Array]
) -> jax.Array:
    """Return how often a reading in each state exceeds one in the state before. A tie counts half."""
    family = model.channel_families[channel]
    assert family is not None
    many = {slot: jnp.broadcast_to(x[:, None], (len(x), _PAIRS)) for slot, x in states.items()}
    return (1 + jnp.sign(jnp.diff(family.draw(key, **many), axis=0)).mean(1)) / 2


def _least_concordance(fit: Result, channel: Measured, cluster: int) -> float:
    """Return that share, at the posterior medians, for the two neighbouring states that overlap most."""
    draws, count = pooled(fit.params), fit.model.channel_states[channel.index]
    own = np.s_[:, cluster, channel.index, :count]
    states = {x: np.median(getattr(draws, x)[own], 0) for x in channel.family.priors}
    if column := channel.family.size_column:
        states["trials"] = np.full(count, np.median(fit.panel.covariates[column]).round())
    rising = {slot: x[np.argsort(states["location"])] for slot, x in states.items()}
    shares = np.asarray(_concordance(channel.index, fit.model, jax.random.key(0), rising))
    return float(np.maximum(shares, 1 - shares).min())


def _spelt_out(fit: Result, channel: Measured, clusters: list[int]) -> str:
    table = typical(fit, channel).summarised()
    own, label = table[table["cluster"] == clusters[0]], name(channel.name)
    states = effects.process(fit, own["process"].iloc[0])
    parts = [
        f"{wording.estimate(*row[['lower', 'median', 'upper']])} when {states.spelt(row['state'])}"
        for _, row in own.iterrows()
    ]
    is_shared = fit.model.shares_emissions or fit.model.num_clusters == 1
    where = "" if is_shared else f" in cluster {clusters[0]}"
    told = f"{label}{where}: {own['quantity'].iloc[0].removeprefix('state_')} {joined(parts, 4)}."
    if len(parts) == 1 or isinstance(channel.family, VonMises):  # Angles have no order.
        return told
    share = percent(min(_least_concordance(fit, channel, clusters[0]), 0.9995))
    at_least = "at least " * (len(parts) > 2)
    return f"{told} Readings from two different states are in the right order {at_least}{share} of the time."


def _differing(fit: Result, clusters: list[int]) -> Iterator[str]:
    names = []
    for channel in channels.measured(fit.model, fit.panel):
        drawn = typical(fit, channel)
        if fit.sample.differ([drawn.values[drawn.labels["cluster"] == m] for m in clusters]).any():
            names.append(name(channel.name))
    if names:
        yield (
            f"The states read differently on {joined(names, 4)} in different clusters, so a state's "
            "name holds only within one. For common states, use shared_emission (--shared-emission)."
        )


def sentences(fit: Result, clusters: list[int]) -> list[str]:
    """Describe the measured channels. `clusters` are those that count as subgroups."""
    measured = channels.measured(fit.model, fit.panel)
    found = [_spelt_out(fit, channel, clusters) for channel in measured[:_MOST_SPELT_OUT]]
    if rest := measured[_MOST_SPELT_OUT:]:
        found.append(
            f"The report's tables have {wording.counted(len(rest), 'more measured channel')}."
        )
    return [*found, *_differing(fit, clusters)]
