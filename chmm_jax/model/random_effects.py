"""Random effects. Each is a hidden covariate that is standard normal over the levels of a group.

It is a column of a linear predictor like any other, and its coefficients there are called its loadings. The
size of a loading is the SD of the effect on that move, hazard or reading, and has a half-normal prior. So one
lasting trait can raise some moves and lower others. Turning the sign of a whole effect and of its loadings
changes nothing, and relabelling undoes it.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from chmm_jax.model.blocks import Block, Coefficients, for_each_cluster
from chmm_jax.model.constraints import within
from chmm_jax.model.covariates import Group
from chmm_jax.model.data import Data
from chmm_jax.model.formulas.predictor import Predictor
from chmm_jax.model.params import AnyParams, Fields, Params
from chmm_jax.model.priors import Normal
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics import fences
from chmm_jax.numerics.arrays import AnyArray

NAME = "random_effect"
IN_THE_COLUMN = -2
"""The level of an individual whose column has been multiplied by its effect already."""
_INFORMATION = {"emission": 1.0, "accuracy": 0.05, "transition": 0.1, "ending": 0.02}
"""About how much one visit says of an effect whose size is that of the prior."""
_POWER_ITERATIONS = 20


class RandomTerm(NamedTuple):
    """A random effect: where its column stands, and what it is called."""

    role: str
    column: int
    name: str
    group: Group


@dataclasses.dataclass(frozen=True)
class RandomEffects:
    """Its block is `random_effect` [M, R, level], which all clusters share."""

    terms: tuple[RandomTerm, ...]

    @classmethod
    def of(
        cls, predictors: Mapping[str, Predictor], groups: Sequence[Group]
    ) -> "RandomEffects | None":
        known = {group.name: group for group in groups}
        terms = tuple(
            RandomTerm(role, q, f"{role}: {name}", known.get(x.group) or Group(x.group))
            for role, predictor in predictors.items()
            for q, (x, name) in enumerate(zip(predictor.columns, predictor.terms, strict=True))
            if x.group
        )
        return cls(terms) if terms else None

    @property
    def groups(self) -> list[Group]:
        return list({term.group.name: term.group for term in self.terms}.values())

    @property
    def are_individual(self) -> Bool[np.ndarray, " R"]:
        return np.array([term.group.is_individual for term in self.terms])

    def block(self, num_clusters: int) -> Block:
        exists = within([*(len(term.group.levels) for term in self.terms), 1])[:-1]
        leaders = for_each_cluster(np.arange(exists.size).reshape(exists.shape), num_clusters)
        axes, allowed = ("cluster", "random_term", "level"), for_each_cluster(exists, num_clusters)
        return Coefficients(NAME, axes, allowed, Normal(1.0), leaders=leaders)

    def of_individuals(self, params: AnyParams, data: Data) -> Float[Array, "R N"]:
        """Return each individual's effects. They are zero at a level of −1, and one at `IN_THE_COLUMN`."""
        assert (
            isinstance(params, Params)
            and params.random_effect is not None
            and data.levels is not None
        )
        levels = jnp.asarray(data.levels)
        own = nx.take_along(jnp.asarray(params.random_effect)[0], levels.clip(0), 1)
        return jnp.where(levels < 0, (levels == IN_THE_COLUMN).astype(own.dtype), own)

    def applied(self, effects: Float[AnyArray, "R N"], data: Data) -> Data:
        """Return the data in which these effects are ordinary covariates."""
        changed: dict[str, AnyArray] = {}
        for role in dict.fromkeys(term.role for term in self.terms):
            columns = data.covariates_of(role)
            assert columns is not None
            own = {x.column: effects[r] for r, x in enumerate(self.terms) if x.role == role}
            xp = nx.namespace(effects, columns)
            factors = [own.get(q, xp.ones_like(effects[0])) for q in range(columns.shape[1])]
            changed[role] = columns * xp.stack(factors).astype(columns.dtype)[None]
        if nx.namespace(*changed.values()) is jnp:
            changed = fences.materialise(changed)
        return dataclasses.replace(data.with_covariates(changed), levels=None, unknown_effects=())

    def _coordinates(self, blocks: Mapping[str, Block]) -> tuple[np.ndarray, np.ndarray]:
        """Mark [R, d] each effect's loadings among all coordinates, and then its own."""
        loadings, own = [], []
        for name, block in blocks.items():
            places = np.nonzero(block.free)[min(1, len(block.shape) - 1)]
            loadings.append(
                [(places == x.column) & (name == f"{x.role}_effect") for x in self.terms]
            )
            own.append([(places == r) & (name == NAME) for r in range(len(self.terms))])
        return np.hstack(loadings), np.hstack(own)

    def log_shrinkage(self, blocks: Mapping[str, Block], coordinates: Array) -> Float[Array, " d"]:
        """Return the logarithm of what each coordinate is multiplied by; zero unless it is a level's.

        Where the loadings are small, the data hardly inform an effect, and it is its own coordinate. Where
        they are large, the data fix its product with them, and the coordinate is nearly that. Neither has a
        funnel.
        """
        loadings, own = (x.astype(coordinates.dtype) for x in self._coordinates(blocks))
        squares = (loadings * coordinates[None] ** 2).sum(1) / np.maximum(loadings.sum(1), 1)
        information = jnp.array(
            [_INFORMATION[x.role] * x.group.size for x in self.terms], squares.dtype
        )
        return (own * jnp.log1p(information * squares)[:, None]).sum(0) / -2

    def first_loadings(self, blocks: Mapping[str, Block]) -> Float[np.ndarray, " d"]:
        """Return coordinates from which the chains find one sign: most raise, and a few lower slightly."""
        are_down = [
            np.greater(*np.nonzero(block.free)[-2:])
            if block.axes[-1] == "to_state"
            else np.zeros(block.size)
            for block in blocks.values()
        ]
        return self._coordinates(blocks)[0].any(0) * (0.5 - 0.6 * np.concatenate(are_down))

    def signs_toward(self, blocks: Mapping[str, Block], coordinates: Array, others: Array) -> Array:
        """Return the signs [d] that turn each effect so that its loadings agree with those in `others`."""
        (loadings, own), size = self._coordinates(blocks), len(others)
        agreement = jnp.where(loadings[:, :size], (coordinates[:size] * others)[None], 0).sum(1)
        belongs = loadings | own
        return jnp.where((belongs & (agreement < 0)[:, None]).any(0), -1, 1).astype(
            coordinates.dtype
        )

    def aligned(self, fields: Fields) -> Fields:
        """Turn each draw's loadings to point along their main axis, with its largest entry positive."""
        fields, xp = dict(fields), nx.namespace(fields[NAME])
        for r, term in enumerate(self.terms):
            name, part = f"{term.role}_effect", np.s_[:, :, term.column]
            loadings = fields[name][part].reshape(len(fields[name]), -1)
            moments = loadings.T @ loadings / len(loadings)
            axis = moments[xp.diagonal(moments).argmax()]
            for _ in range(_POWER_ITERATIONS):
                axis = (moments * axis[None]).sum(1)
                axis = axis / xp.maximum(abs(axis).max(), 1e-30)
            is_turned = (loadings * axis[None]).sum(1) * axis[abs(axis).argmax()] < 0
            for own, where in ((name, part), (NAME, np.s_[:, :, r])):
                values = fields[own][where]
                turned = xp.where(is_turned.reshape(-1, *(1,) * (values.ndim - 1)), -values, values)
                fields[own] = nx.replaced(fields[own], where, turned)
        return fields
