"""What each state reads on a measured channel, and how well one reading tells the states apart."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from chmm_jax.model.families.base import Family
from chmm_jax.posterior.draws import keys_for, pooled
from chmm_jax.results import intervals, wording
from chmm_jax.results.answers import effects
from chmm_jax.results.intervals import Drawn
from chmm_jax.results.quantities import typical_of
from chmm_jax.results.result import Result
from chmm_jax.results.wording import joined, name, percent
from chmm_jax.runtime import compiling

_PAIRS, _MOST_SPELT_OUT = 20_000, 4


def typical(fit: Result, channel: int) -> Drawn:
    """Return the typical reading of each cluster and state, which is its family's first quantity."""
    drawn = fit.drawn_quantities
    own = drawn.where(
        (drawn.labels["channel"] == fit.panel.channels[channel]) & (drawn.labels["term"] == "")
    )
    family = fit.model.channel_families[channel]
    assert family is not None
    return own.of_kind(f"state_{typical_of(family)}")


def _higher_shares(family: Family, key: jax.Array, states: dict[str, jax.Array]) -> jax.Array:
    """Return how often a reading in each state exceeds one in the state before. A tie counts half."""
    many = {slot: jnp.broadcast_to(x[:, None], (len(x), _PAIRS)) for slot, x in states.items()}
    return (1 + jnp.sign(jnp.diff(family.draw(key, **many), axis=0)).mean(1)) / 2


_jitted = compiling.light_jit(_higher_shares, (0,))


def _discrimination(fit: Result, channel: int, cluster: int) -> float:
    """Return that share, at the posterior medians, for the two neighbouring states that overlap most."""
    family, draws = fit.model.channel_families[channel], pooled(fit.params)
    assert family is not None
    count = fit.model.channel_states[channel]
    states = {
        x: np.median(getattr(draws, x)[:, cluster, channel, :count], 0) for x in family.priors
    }
    order = np.argsort(states["location"])
    shares = np.asarray(
        _jitted(family, keys_for(0, 1)[0], {k: x[order] for k, x in states.items()})
    )
    return float(np.maximum(shares, 1 - shares).min())


def _spelt_out(fit: Result, channel: int, clusters: list[int]) -> str:
    table = typical(fit, channel).summarised()
    own, label = table[table["cluster"] == clusters[0]], name(fit.panel.channels[channel])
    states = effects.process(fit, own["process"].iloc[0])
    parts = [
        f"{wording.estimate(*row[['lower', 'median', 'upper']])} when {states.spelt(row['state'])}"
        for _, row in own.iterrows()
    ]
    is_shared = fit.model.shared_emission or fit.model.num_clusters == 1
    where = "" if is_shared else f" in cluster {clusters[0]}"
    told = f"{label}{where}: {own['quantity'].iloc[0].removeprefix('state_')} {joined(parts, 4)}."
    if len(parts) == 1:
        return told
    share = percent(min(_discrimination(fit, channel, clusters[0]), 0.9995))
    at_least = "at least " * (len(parts) > 2)
    return f"{told} Readings from two different states are in the right order {at_least}{share} of the time."


def _differing(fit: Result, clusters: list[int]) -> Iterator[str]:
    names = []
    for channel in fit.model.measured_channels if len(clusters) > 1 else ():
        drawn = typical(fit, channel)
        first, *others = (drawn.values[drawn.labels["cluster"] == m] for m in clusters)
        if intervals.are_clear(fit.sample.doubts(np.vstack([x - first for x in others]))).any():
            names.append(name(fit.panel.channels[channel]))
    if names:
        yield (
            f"The states read differently on {joined(names, 4)} in different clusters, so a state's "
            "name holds only within one. For common states, use shared_emission (--shared-emission)."
        )


def sentences(fit: Result, clusters: list[int]) -> list[str]:
    """Describe the measured channels. `clusters` are those that count as subgroups."""
    channels = fit.model.measured_channels
    found = [_spelt_out(fit, channel, clusters) for channel in channels[:_MOST_SPELT_OUT]]
    if rest := channels[_MOST_SPELT_OUT:]:
        found.append(
            f"The report's tables have {wording.counted(len(rest), 'more measured channel')}."
        )
    return [*found, *_differing(fit, clusters)]
