"""The structure and priors of any model. Unless its numbers are traced, it can be a static argument."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from chmm_jax.errors import InputError, check_count
from chmm_jax.latent.hazards import Hazards
from chmm_jax.model import constraints, kinds, ties, tracing
from chmm_jax.model.blocks import Block, ClusterContrast, effect_block
from chmm_jax.model.constraints import COLUMNS, Name, holds_text, within
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.dynamics.base import Dynamics
from chmm_jax.model.emissions import Emissions
from chmm_jax.model.endings import Endings
from chmm_jax.model.families.base import Family
from chmm_jax.model.formulas.predictor import (
    KEYS,
    ROLES,
    Formula,
    Predictor,
)
from chmm_jax.model.measured import Measured
from chmm_jax.model.params import AnyParams
from chmm_jax.model.priors import Priors, default_concentration, hashable
from chmm_jax.model.random_effects import RandomEffects
from chmm_jax.model.simplex import SparseSimplex, dirichlet_block
from chmm_jax.model.ties import TermPrior, Tie
from chmm_jax.model.tracing import Number
from chmm_jax.options import (
    MAIN,
    STRUCTURE,
    Kind,
    count,
    declare,
    parse_counts,
)

_FEW_CHANNELS = 3


def as_counts(name: str, values: Sequence[int], what: str, minimum: int = 1) -> tuple[int, ...]:
    """Check an option that has one whole number for each process or channel."""
    if np.ndim(values) != 1 or not len(values):
        raise InputError(f"{name} is {values!r}. Pass one number for each {what}, as in (2, 2, 3).")
    return tuple(check_count(f"{name}[{i}]", value, minimum) for i, value in enumerate(values))


def one_or_more(value: object) -> tuple:
    """Return the values of an option as a tuple, even if it was given a single one."""
    return listed if isinstance(listed := hashable(value), tuple) else (listed,)


@dataclasses.dataclass(frozen=True)
class BaseModel:
    """What `Model` and `JointModel` share: clusters, processes, and the channels that read them."""

    num_states: tuple[int, ...] = declare(
        cast(tuple, dataclasses.MISSING),
        MAIN,
        Kind("K1,K2", parse_counts),
        "The number of states K of each process. The command line also takes one number for all, and by "
        "default counts the levels of the channels.",
        flag="states",
    )
    num_clusters: int = declare(1, MAIN, count(), "The number of clusters M.", flag="clusters")
    _: dataclasses.KW_ONLY
    num_symbols: tuple[int, ...] = declare(
        cast(tuple, None),
        None,
        kinds.NO_FLAG,
        "The number of symbols L of each channel; by default, as many as its process has states. A measured "
        "channel has 0.",
    )
    channel_process: tuple[int, ...] = declare(
        cast(tuple, None),
        STRUCTURE,
        Kind("0,0,1", parse_counts),
        "The process that each channel reads; by default, one channel for each.",
        "A process may have several channels, or none.",
    )
    families: Sequence[str | Family | None] | Mapping[Name, str | Family] = declare(
        (),
        None,
        kinds.NO_FLAG,
        'For each channel a `Family`, its name or "categorical"; or a mapping from the measured channels to '
        "those. `cj.fit` takes those that are left out from its panel.",
    )
    fixed_emission: (
        Sequence[tuple[Name, Name, Name, float]] | Mapping[tuple[Name, Name, Name], float]
    ) = declare(
        (),
        STRUCTURE,
        kinds.rows("fixed_emission", "CHANNEL,STATE,RESULT[,P]"),
        "The known probability that a channel shows a result in a state. A flag without P means 1.",
        "Rows are (channel, state, symbol, probability): perfect specificity is `[(channel, 0, 0, 1.0)]`.",
    )
    error_free_channels: Sequence[Name] = declare(
        (), STRUCTURE, kinds.NAMES, "Channels that always show the true state.", flag="error-free"
    )
    shared_emission: bool = declare(
        False, STRUCTURE, Kind(""), "Whether all clusters have the same emission probabilities."
    )
    priors: Priors = declare(Priors(), None, kinds.NO_FLAG, "A `Priors`.")
    unordered_channels: Sequence[Name] = declare(
        (),
        None,
        kinds.NO_FLAG,
        "Channels whose levels have no order, so that the default priors treat them alike. `cj.fit` adds "
        "those of its panel.",
    )

    params_type: ClassVar[type[AnyParams]]
    # These have no annotation, so that they are fields of `Model` alone.
    continuous_time = False
    causes = cast(Sequence[str], ())
    treatment = cast(str | None, None)

    def __post_init__(self) -> None:
        self._set("num_states", as_counts("num_states", self.num_states, "process"))
        self._set("num_clusters", check_count("num_clusters", self.num_clusters))
        reads = (
            range(len(self.num_states)) if self.channel_process is None else self.channel_process
        )
        self._set("channel_process", as_counts("channel_process", reads, "channel", 0))
        if max(self.channel_process) >= len(self.num_states):
            raise InputError(
                f"channel_process is {self.channel_process}, but there are {len(self.num_states)} "
                "processes. Number them from 0."
            )
        symbols = self.channel_states if self.num_symbols is None else self.num_symbols
        self._set("num_symbols", as_counts("num_symbols", symbols, "channel", 0))
        if len(self.num_symbols) != len(self.channel_process):
            raise InputError(
                f"num_symbols is {self.num_symbols}, but there are {len(self.channel_process)} "
                "channels. Pass one number for each, and channel_process if they share processes."
            )
        self._set("families", constraints.as_families(self.families, len(self.num_symbols)))
        pairs = zip(self.num_symbols, self.channel_families, strict=True)
        self._set("num_symbols", tuple(0 if family else size for size, family in pairs))
        for name in filter(functools.partial(hasattr, self), COLUMNS):
            self._set(name, constraints.as_rows(name, getattr(self, name), COLUMNS[name]))
        for name in ("error_free_channels", "unordered_channels"):
            self._set(name, one_or_more(getattr(self, name)))
        if not isinstance(self.shared_emission, bool):
            raise InputError(f"shared_emission is {self.shared_emission!r}. Pass true or false.")
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors is {self.priors!r}. Pass a Priors, as in Priors(weights=2).")
        # This checks priors that JAX has rebuilt from their leaves.
        self._set("priors", dataclasses.replace(self.priors))
        structure, arrays = tracing.split(self, with_fields=False)
        if arrays:
            self._set("_flattened", (arrays, structure))
        if not self.has_names:
            self.blocks  # noqa: B018  # Building them checks the priors and the constraints.

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    @functools.cached_property
    def traced(self) -> Self:
        """The same model, as a pytree whose leaves are the numbers that `tracing` describes."""
        structure, numbers = tracing.split(self, with_fields=True)
        leaves = [x if isinstance(x, jax.Array) else float(x) for x in numbers]
        return self.tree_unflatten(structure, leaves)

    def tree_flatten(self) -> tuple[Sequence[Number], Self]:
        """A model has no leaves, unless it holds arrays or came from `traced`."""
        return vars(self).get("_flattened", ((), self))

    @classmethod
    def tree_unflatten(cls, structure: Self, numbers: Sequence[Number]) -> Self:
        if not numbers:
            return structure
        model = tracing.joined(structure, numbers)
        model._set("_flattened", (numbers, structure))
        return model

    @property
    def has_names(self) -> bool:
        """Whether only a panel can complete the model: it holds a name, or lacks a family or its causes."""
        channels = ("error_free_channels", "unordered_channels")
        fields = (*COLUMNS, *channels, "coupling_mask", "families", "ending_sources")
        lacks_some = self.num_symbols.count(0) > len(self.measured_channels)
        lacks_some |= bool(self.listed_covariates("emission")) and not self.families
        lacks_some |= bool(self.predictor("ending")) and not self.causes
        lacks_some |= any(isinstance(x.key, str) and x.key not in KEYS for x in self.given_formulas)
        lacks_some |= any(x.has_names for x in (*self.given_ties, *self.given_term_priors))
        return lacks_some or any(holds_text(getattr(self, name, None)) for name in fields)

    @property
    def channel_families(self) -> tuple[Family | None, ...]:
        """Each channel's family, or None if it is categorical."""
        is_listed = self.families and not isinstance(self.families, constraints.ByName)
        return cast(tuple, self.families) if is_listed else (None,) * len(self.channel_process)

    @property
    def channel_zeros(self) -> Float[np.ndarray, " D"]:
        """The value from which each channel's readings are counted; 0 for a categorical one."""
        return np.array([family.zero if family else 0 for family in self.channel_families])

    @property
    def measured_channels(self) -> list[int]:
        """The channels that have a family."""
        return [channel for channel, family in enumerate(self.channel_families) if family]

    def _check_numbered(self) -> None:
        if self.has_names:
            raise InputError(
                "The model holds names, or lacks a measured channel's family or the causes of its "
                "endings. Give it those, use panel.resolve_names(model), or use the model of a fit."
            )

    @property
    def known_emissions(self) -> tuple:
        """The rows of `fixed_emission`, and those that `error_free_channels` stands for."""
        sizes = self.channel_states, self.num_symbols
        return (
            *self.fixed_emission,
            *constraints.error_free_rows(cast(tuple, self.error_free_channels), *sizes),
        )

    @property
    def channel_states(self) -> tuple[int, ...]:
        """The number of states of the process that each channel reads."""
        return tuple(self.num_states[process] for process in self.channel_process)

    @property
    def is_unordered(self) -> Bool[np.ndarray, " D"]:
        """Which channels have levels with no order."""
        channels = range(len(self.channel_process))
        if not set(self.unordered_channels) <= set(channels):
            raise InputError(
                f"unordered_channels is {self.unordered_channels}, but there are {len(channels)} "
                "channels. Number them from 0."
            )
        return np.isin(channels, self.unordered_channels)

    def channels_of(self, process: int) -> list[int]:
        """List the channels that read `process`."""
        return [channel for channel, read in enumerate(self.channel_process) if read == process]

    @property
    def num_joint_states(self) -> int:
        """The number of combinations of the processes' states."""
        return math.prod(self.num_states)

    @property
    def num_rates(self) -> int:
        """The number of entries in a row of Q that need not be zero."""
        return 1 + sum(self.num_states) - len(self.num_states) + len(self.causes)

    def params_of(self, fields: Mapping[str, PyTree]) -> AnyParams:
        """Return the model's kind of parameters, from NumPy's or JAX's arrays by name."""
        return self.params_type(**fields)

    def hazards(self, params: AnyParams) -> Hazards | None:
        """Return the coefficients of the hazards, or None if there are no causes."""
        return self.endings.hazards(params) if self.endings else None

    @property
    def latent_states(self) -> tuple[int, ...]:
        """The number of states of each process that the latent kernels see."""
        return self.dynamics.latent_states

    @property
    def has_own_log_prior(self) -> bool:
        """Whether the user has added a term to the log-prior. It may tell any states and clusters apart."""
        return bool(self.priors.own_terms)

    def own_log_prior(self, params: AnyParams) -> Float[Array, ""]:
        """Return the user's term of the log-prior, or zero."""
        terms = (term(params) for term in self.priors.own_terms)
        return sum(terms, jnp.zeros((), params.weights.dtype))

    @property
    def is_sparse(self) -> bool:
        """Whether some rows of probabilities have a sparse prior, or a traced one that may be."""
        return any(isinstance(block, SparseSimplex) for block in self.blocks.values())

    @property
    def may_underflow(self) -> bool:
        """Whether scaled probabilities can lose a likely path at a draw from the posterior.

        That takes a move or a first state that is ruled out or nearly so, or many results at once.
        One measurement can be enough.
        """
        rows = (*self.dynamics.blocks, *self.emissions.blocks)
        channels = np.bincount(self.channel_process).max()
        is_sparse = any(isinstance(block, SparseSimplex) for block in rows)
        return bool(
            self.dynamics.rules_out_paths or is_sparse or channels > _FEW_CHANNELS or self.families
        )

    def listed_covariates(self, role: str) -> tuple[Covariate, ...]:
        """Return those that act on one of the `ROLES` without a formula. The treatment may be among them."""
        listed = {other: getattr(self, f"{other}_covariates", ()) for other in ROLES}
        has_formula = any(formula.key == "ending" for formula in self.given_formulas)
        if (own := listed[role]) is None and not has_formula:
            return self.listed_covariates("transition") if self.causes else ()
        read = [*listed.values(), *(formula.variables for formula in self.given_formulas)]
        if self.treatment in {None, *(c.name for each in read for c in each or ())}:
            return own or ()
        acts = {
            "transition": True,
            "emission": self.families,
            "ending": self.causes and (own or has_formula),
        }
        return (*(own or ()), Covariate(str(self.treatment))) if acts.get(role) else own or ()

    @property
    def given_formulas(self) -> tuple[Formula, ...]:
        return getattr(self, "formulas", ())

    def formulas_on(self, role: str) -> list[tuple[Formula, list[int]]]:
        """Return the formulas of one of the `ROLES`, each with the channels on which it acts."""
        given = {formula.key: formula for formula in self.given_formulas}
        if (
            role == "ending"
            and role not in given
            and getattr(self, "ending_covariates", ()) is None
        ):
            inherits = self.causes and "transition" in given
            return [(given["transition"].for_the_hazards(), [])] if inherits else []
        if role not in ("emission", "accuracy"):
            return [(given[role], [])] if role in given else []
        channels = [
            d for d, x in enumerate(self.channel_families) if bool(x) == (role == "emission")
        ]
        found = [(given[d], [d]) for d in channels if d in given]
        is_for_all = "emission" in given and (role == "emission") == bool(self.measured_channels)
        return [(given["emission"], channels), *found] if is_for_all else found

    @functools.cached_property
    def predictors(self) -> dict[str, Predictor]:
        """The linear predictor of each of the `ROLES`."""
        return {
            role: Predictor.of(
                self.listed_covariates(role), self.measured_channels, self.formulas_on(role)
            )
            for role in ROLES
        }

    def predictor(self, role: str) -> Predictor:
        return self.predictors[role]

    def covariates(self, role: str) -> tuple[Covariate, ...]:
        """Return all the covariates that the predictor of one of the `ROLES` reads."""
        return self.predictors[role].covariates

    @functools.cached_property
    def random_effects(self) -> RandomEffects | None:
        return RandomEffects.of(self.predictors, getattr(self, "groups", ()))

    @property
    def given_ties(self) -> tuple[Tie, ...]:
        return getattr(self, "tied", ())

    @property
    def given_term_priors(self) -> tuple[TermPrior, ...]:
        return getattr(self, "term_priors", ())

    @property
    def ties(self) -> tuple[Tie, ...]:
        """Those in `tied`, and the one that `shared_emission` stands for."""
        shared = Tie(tuple(block.name for block in self.emissions.blocks), ())
        return (*self.given_ties, *[shared] * self.shared_emission)

    @property
    def shares_emissions(self) -> bool:
        """Whether ties make every channel show the states alike in all clusters."""
        blocks = [self.blocks[block.name] for block in self.emissions.blocks]
        return any(x.is_shared.any() for x in blocks) and all(x.shared for x in blocks if x.size)

    @property
    def named_clusters(self) -> list[int]:
        """The clusters that a tie or a prior tells from the others."""
        listed = (*self.given_ties, *self.given_term_priors)
        return [int(cluster) for entries in listed for cluster in entries.places("cluster")]

    @functools.cached_property
    def clusters_share_states(self) -> bool:
        """Whether a tie makes a state mean the same in several clusters, which must then number it alike."""
        return any(
            ties.joined_along(block, "cluster").any()
            for block in self.blocks.values()
            if any(axis.endswith("state") for axis in block.axes)
        )

    @property
    def parts(self) -> tuple[Dynamics | Emissions | Endings, ...]:
        """The parts whose parameters depend on the states. Each has `blocks`, and can renumber states."""
        return (self.dynamics, self.emissions, *filter(None, [self.endings]))

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        """The parameter arrays by name."""
        single, clusters, priors = np.ones((), bool), self.num_clusters, self.priors
        on_membership = self.predictor("membership")
        blocks = (
            dirichlet_block("weights", (), single, priors.weights, clusters),
            *effect_block(
                "membership", (), single, on_membership, priors.effect, clusters, ClusterContrast
            ),
            *(block for part in self.parts for block in part.blocks),
        )
        setting = ties.Setting(self.channel_process, self.predictors)
        priors_of_terms = self.given_term_priors
        ties.check_all_match("tied", self.given_ties, blocks, setting)
        ties.check_all_match("term_priors", priors_of_terms, blocks, setting)
        by_name = {x.name: ties.constrained(x, self.ties, priors_of_terms, setting) for x in blocks}
        if self.random_effects:
            by_name["random_effect"] = self.random_effects.block(clusters)
        return {name: by_name[name] for name in self.params_type._fields if name in by_name}

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        """How the hidden states begin and move."""
        raise NotImplementedError

    @functools.cached_property
    def endings(self) -> Endings | None:
        """How follow-up ends, or None if that says nothing about the states."""
        return None

    @functools.cached_property
    def emissions(self) -> Emissions:
        """How the channels show the hidden states."""
        self._check_numbered()
        if (prior := self.priors.emission) is None:
            is_square = np.equal(self.channel_states, self.num_symbols)
            shape = max(self.num_states), max(*self.num_symbols, 1)
            prior = default_concentration(is_square, self.is_unordered, shape)
        is_state = within(self.num_states)[list(self.channel_process)]
        effects = self.predictor("emission"), self.priors.effect.scale
        measured = Measured(self.channel_families, is_state, self.num_clusters, *effects)
        on_accuracy = self.predictor("accuracy"), self.priors.effect
        sizes = self.num_states, self.channel_process, self.num_symbols
        return Emissions(
            *sizes, self.known_emissions, prior, self.num_clusters, *on_accuracy, measured
        )


def check_model(model: object) -> None:
    """Raise `InputError` unless `model` is a model."""
    if not isinstance(model, BaseModel):
        raise InputError(
            f"model is a {type(model).__name__}. Pass a Model, as in Model(num_states=(2, 2, 2))."
        )
