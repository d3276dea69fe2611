"""The channels that hold measurements or counts. Each has a family, with parameters for every state."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.errors import InputError, concrete
from chmm_jax.model.blocks import Block, for_each_cluster, scatter
from chmm_jax.model.data import Readings
from chmm_jax.model.families.base import BELOW, EXACT, SLOTS, Angle, Family, Parameter, wrapped
from chmm_jax.model.formulas.predictor import Predictor
from chmm_jax.model.params import AnyParams, Fields, Params
from chmm_jax.model.tracing import Number
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arrays import AnyArray, Values

_FARTHEST_PRIOR = 5
"""How many SDs a default prior may lie from the one that the data would give."""


@dataclasses.dataclass(frozen=True, eq=False)
class ByChannel(Block):
    """Entries that are independent under the prior. Those that are not allowed are zero.

    Attributes:
        make_priors: returns `priors`. They may follow from traced numbers, so they are not kept.
        owner: for each entry, which of `priors` it has.
        kinds: for each of `priors`, a number that is equal where they are of like quantities.
    """

    make_priors: Callable[[], Sequence[Parameter]]
    owner: np.ndarray
    kinds: np.ndarray

    @property
    def priors(self) -> Sequence[Parameter]:
        """One for each channel, or for each term and channel."""
        return self.make_priors()

    def each(self, function: Callable[[Parameter, Values], Values], entries: Values) -> Values:
        """Apply `function(prior, entries)` to the first estimated entries [..., entry], prior by prior."""
        owners, priors = self.owner[self.leading][: entries.shape[-1]], self.priors
        if not len(owners):  # Every term may be an offset.
            return entries
        parts = [function(priors[i], entries[..., owners == i]) for i in np.unique(owners)]
        places = np.argsort(np.argsort(owners, kind="stable"))
        return nx.namespace(*parts).concatenate(parts, -1)[..., places]

    def _filled(self, offsets: Array) -> Array:
        values = scatter(self.each(lambda prior, x: prior.value_at(x), offsets), self.leading)
        return self._with_offsets(self.tie(values))

    def check_ties(self) -> None:
        if (self.tie(self.kinds[self.owner]) != self.kinds[self.owner]).any():
            raise InputError(
                f"A tie joins the {self.name} of channels whose families or origins differ. Give them one "
                "family, or choose fewer channels."
            )

    def with_priors(self, centers: np.ndarray, scales: np.ndarray) -> Block:
        is_own, usual = scales > 0, self.make_priors
        own = list(zip(self.owner[is_own], centers[is_own], scales[is_own], strict=True))
        owner = self.owner.copy()
        owner[is_own] = len(self.kinds) + np.arange(len(own))

        def priors() -> list[Parameter]:
            known = usual()
            return [*known, *(Parameter(center, scale, known[i].link) for i, center, scale in own)]

        return dataclasses.replace(self, make_priors=priors, owner=owner)

    @property
    def steps(self) -> np.ndarray | Array:
        """How far one unit of each coordinate moves its link."""
        steps = [prior.step for prior in self.priors]
        return nx.namespace(*steps).array(steps)[self.owner[self.leading]]

    def log_densities(self, coordinates: Array) -> Array:
        """Return each coordinate's prior log-density."""
        return self.each(lambda prior, x: prior.log_density(prior.step * x), coordinates)

    def draw(self, rng_key: PRNGKeyArray) -> Array:
        keys = iter(jax.random.split(rng_key, len(self.priors)))
        blank = jnp.zeros(self.size)
        return self._filled(self.each(lambda prior, x: prior.draw(next(keys), x.shape), blank))

    def log_prior(self, value: Array) -> Array:
        """The density is that of the links."""
        return self.log_densities(self.unconstrain(value)).sum()

    def constrain(self, coordinates: Array) -> tuple[Array, Array]:
        offsets = coordinates * self.steps.astype(coordinates.dtype)
        return self._filled(offsets), self.log_densities(coordinates).sum()

    def _standardised(self, entries: Values) -> Values:
        return self.each(lambda prior, x: prior.offset_of(x) / prior.step, entries)

    def unconstrain(self, value: Array) -> Array:
        return self._standardised(jnp.asarray(value)[self.leading])

    def features(self, entries: Values) -> Values:
        return self.each(lambda prior, x: sum(prior.features(x), start=0 * x), entries) / 2

    def unwrapped(self, draws: Values) -> Values:
        """Move the draws [draw, ...] of each angle by whole turns, to within π of their mean direction."""
        is_angle = (
            np.array([isinstance(prior, Angle) for prior in self.priors])[self.owner] & self.allowed
        )
        if not is_angle.any():
            return draws
        xp = nx.namespace(draws)
        mean = xp.arctan2(xp.sin(draws).mean(0), xp.cos(draws).mean(0))[None]
        return xp.where(is_angle[None], mean + wrapped(draws - mean), draws)


class Measured:
    """Its blocks are `location`, `scale` and `shape` [M, D, K], and the effects on the locations.

    A "place" counts the V measured channels alone, as `Readings` do.

    Args:
        families: of every channel, with None for a categorical one.
        is_state: [D, K], which states the process of each channel has.
        predictor: what shifts the locations.
        effect_scale: the prior SD of an effect, in SDs of the channel or on the scale of a link.
    """

    def __init__(
        self,
        families: Sequence[Family | None],
        is_state: np.ndarray,
        num_clusters: int,
        predictor: Predictor,
        effect_scale: Number,
    ) -> None:
        self.channels = [d for d, family in enumerate(families) if family is not None]
        self.families = [family for family in families if family is not None]
        self.num_states, self.width = is_state.sum(1)[self.channels].tolist(), is_state.shape[1]
        origins = [getattr(x, "origin", None) for x in families]
        origins = [
            x if isinstance(x, float) else None for x in origins
        ]  # A traced one was checked before.
        described = list(zip(map(type, families), origins, strict=True))
        kinds = np.array([described.index(x) for x in described])
        self.blocks: list[ByChannel] = []

        def add(
            name: str, axes: tuple, allowed: np.ndarray, priors: Callable, owner: np.ndarray
        ) -> None:
            owner = np.broadcast_to(owner, (num_clusters, *allowed.shape))
            allowed, own = (
                for_each_cluster(allowed, num_clusters),
                np.resize(kinds, owner.max() + 1),
            )
            self.blocks.append(ByChannel(name, ("cluster", *axes), allowed, priors, owner, own))

        each = np.arange(len(families))
        for slot in SLOTS:
            priors = [family and family.priors.get(slot) for family in families]
            allowed = is_state & np.array([prior is not None for prior in priors])[:, None]
            if allowed.any():
                filled = [prior or Parameter() for prior in priors]
                add(slot, ("channel", "state"), allowed, filled.copy, each[:, None])
        if predictor:
            acts, by_state = predictor.acts_on(len(families)), predictor.are("by_state")[:, None]
            owner, axes = np.arange(acts.size).reshape(acts.shape), ("emission_term", "channel")
            on_effects = functools.partial(_priors_of_effects, families, predictor, effect_scale)
            add("emission_effect", axes, acts & ~by_state, on_effects, owner)
            if by_state.any():
                allowed = (acts & by_state)[..., None] & is_state
                add(
                    "emission_state_effect", (*axes, "state"), allowed, on_effects, owner[..., None]
                )

    def check_default_priors(self, readings: Readings) -> None:
        """Refuse default priors that were never set from the readings, and lie far from them."""
        values, kinds = concrete(readings.values), concrete(readings.kinds)
        if values is None or kinds is None:
            return
        for place, family in enumerate(self.families):
            seen = values[:, place][kinds[:, place] >= 0].astype(float)
            if len(seen) < 2 or not np.ptp(seen):
                continue
            for slot, wanted in family.default_priors(seen + family.zero).items():
                used = family.priors[slot]
                is_default = getattr(family, slot) is None
                if is_default and abs(wanted.center - used.center) > _FARTHEST_PRIOR * used.spread:
                    raise InputError(
                        f"The {slot} of channel {self.channels[place]} has the default prior for values near "
                        f"1, which is far from these data. Give the model cj.{type(family).__name__}()"
                        ".fitted_to(values), as cj.fit does, or a prior of your own."
                    )

    def _shifted(self, place: int, own: dict[str, Array], shift: Array | None) -> dict:
        if shift is not None:
            prior = self.families[place].priors["location"]
            own["location"] = prior.shifted(own["location"], shift)
        return own

    def _shifts(
        self, params: AnyParams, readings: Readings, place: int
    ) -> Float[Array, "T #K M N"] | None:  # noqa: F821
        if readings.covariates is None:
            return None
        assert isinstance(params, Params)
        channel = self.channels[place]
        effect = jnp.asarray(params.emission_effect)[:, :, channel, None]
        if params.emission_state_effect is not None:
            effect += jnp.asarray(params.emission_state_effect)[
                :, :, channel, : self.num_states[place]
            ]
        by_term = effect.transpose(1, 2, 0)[None, ..., None]
        return nx.total(by_term * readings.covariates[:, :, None, None], 1)

    def _known(self, readings: Readings, place: int) -> dict[str, Array]:
        """Return what a family reads from a column, such as the number of trials."""
        if not self.families[place].size_column or readings.sizes is None:
            return {}
        return {"trials": jnp.asarray(readings.sizes[:, place])}

    def _tables(self, params: AnyParams, place: int) -> dict[str, Float[Array, "K M #N"]]:
        channel, count = self.channels[place], self.num_states[place]
        return {
            slot: jnp.asarray(getattr(params, slot))[:, channel, :count, None].swapaxes(0, 1)
            for slot in self.families[place].priors
        }

    def in_every_state(self, params: AnyParams, readings: Readings, place: int) -> dict[str, Array]:
        """Return a channel's parameters [#T, K, M, #N], for its own number of states."""
        own = {name: x[None] for name, x in self._tables(params, place).items()}
        own |= {name: x[:, None, None] for name, x in self._known(readings, place).items()}
        return self._shifted(place, own, self._shifts(params, readings, place))

    def in_given_states(
        self,
        params: AnyParams,
        readings: Readings,
        place: int,
        labels: Int[Array, " N"],
        states: Int[Array, "T N"],
    ) -> dict[str, Array]:
        """Return a channel's parameters [T, N] in these clusters and states."""
        own = {
            name: nx.pick(nx.pick(x, labels, axis=1)[:, None], states)
            for name, x in self._tables(params, place).items()
        }
        shift = self._shifts(params, readings, place)
        shift = None if shift is None else nx.pick(nx.pick(shift, labels, axis=2), states, axis=1)
        own = self._shifted(place, own | self._known(readings, place), shift)
        return {name: jnp.broadcast_to(x, states.shape) for name, x in own.items()}

    def log_densities(self, readings: Readings, place: int, parameters: dict[str, Array]) -> Array:
        """Return those of a channel's readings, or 0 if missing, for parameters [#T, ..., #N]."""
        family, middle = self.families[place], tuple(range(1, parameters["location"].ndim - 1))
        values, kinds = (
            jnp.expand_dims(x[:, place], middle) for x in (readings.values, readings.kinds)
        )

        def where(is_kind: Array, function: Callable[..., Array], *more: Array) -> Array:
            own = jnp.where(is_kind, values, family.placeholder)
            return _elementwise(function, own, *more, **parameters)

        logs = jnp.where(kinds == EXACT, where(kinds == EXACT, family.log_density), 0)
        if not readings.is_censored[place]:
            return logs
        return jnp.where(kinds > EXACT, where(kinds > EXACT, family.log_tail, kinds == BELOW), logs)

    def log_evidence(
        self, params: AnyParams, readings: Readings, place: int
    ) -> Float[Array, "T K M N"]:
        """Return a channel's log-density in every state and cluster. Padding repeats the first state."""
        logs = self.log_densities(readings, place, self.in_every_state(params, readings, place))
        logs = fences.materialise(logs) if len(self.families) > 1 else logs
        padding = [logs[:, :1]] * (self.width - self.num_states[place])
        return jnp.concatenate([logs, *padding], axis=1)

    def draw(
        self,
        rng_key: PRNGKeyArray,
        params: AnyParams,
        readings: Readings,
        labels: Array,
        states: Int[Array, "T D N"],
    ) -> Float[Array, "T V N"]:
        """Simulate every reading, less its family's `zero`."""
        keys, drawn = jax.random.split(rng_key, len(self.channels)), []
        for place, (channel, family) in enumerate(zip(self.channels, self.families, strict=True)):
            own = self.in_given_states(params, readings, place, labels, states[:, channel])
            drawn.append(family.draw(keys[place], **own).astype(own["location"].dtype))
        return jnp.stack(drawn, axis=1)

    def profile(self, fields: Fields, channel: int) -> Float[AnyArray, "... M K F"]:
        """Describe each state by its location, and with less weight by its other parameters."""
        place, xp = self.channels.index(channel), nx.namespace(fields["location"])
        parts, count = [], self.num_states[place]
        for slot, prior in self.families[place].priors.items():
            features = prior.features(xp.asarray(fields[slot])[..., channel, :count])
            parts += [x / (2 if slot == "location" else 8) for x in features]
        profile = xp.stack(parts, axis=-1)
        return xp.pad(profile, [(0, 0)] * (profile.ndim - 2) + [(0, self.width - count), (0, 0)])


def _elementwise(function: Callable[..., Array], *arrays: Array, **parameters: Array) -> Array:
    """Apply a family's method to arrays that broadcast. What depends on few of them is computed once."""

    def of_entries(*entries: Array) -> Array:
        own = dict(zip(parameters, entries[len(arrays) :], strict=True))
        return function(*entries[: len(arrays)], **own)

    return jnp.vectorize(of_entries)(*arrays, *parameters.values())


def _priors_of_effects(
    families: Sequence[Family | None], predictor: Predictor, scale: Number
) -> list[Parameter]:
    return [
        Parameter(0, scale * _unit_of_effects(x) / unit)
        for unit in predictor.units
        for x in families
    ]


def _unit_of_effects(family: Family | None) -> float:
    """An effect on a plain location is counted in the channel's SDs, which are half its prior's spread."""
    if family is None or family.priors["location"].link != "identity":
        return 1.0
    return family.priors["location"].spread / 2
