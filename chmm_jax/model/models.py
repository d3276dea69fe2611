"""The two kinds of model, `Model` and `JointModel`, with their options."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Bool

from chmm_jax.errors import InputError, check_not_traced, check_positive, is_traced
from chmm_jax.model import constraints, kinds, ties
from chmm_jax.model.constraints import Name, Sources, holds_text
from chmm_jax.model.covariates import Covariate, Group, as_covariates, as_groups
from chmm_jax.model.dynamics.additive import Additive
from chmm_jax.model.dynamics.base import Dynamics, check_entries
from chmm_jax.model.dynamics.rates import Rates
from chmm_jax.model.dynamics.unstructured import Unstructured
from chmm_jax.model.endings import Endings, as_causes
from chmm_jax.model.formulas.predictor import (
    KEYS,
    Formula,
    as_formulas,
    check_formulas,
)
from chmm_jax.model.params import JointParams, Params
from chmm_jax.model.priors import hashable
from chmm_jax.model.structure import BaseModel, as_counts, one_or_more
from chmm_jax.model.ties import TermPrior, Tie
from chmm_jax.options import (
    COVARIATES,
    MAIN,
    STRUCTURE,
    Kind,
    declare,
    documented,
)


@jax.tree_util.register_pytree_node_class
@documented
@dataclasses.dataclass(frozen=True)
class Model(BaseModel):
    """A mixture of coupled hidden Markov models: its structure and priors.

    Processes, states, channels and symbols are numbered from 0. For `cj.fit`, `cj.select` and the
    other functions that take a `Panel`, the constraints may also give their names, as text.

    Attributes:
        {options}

    Example:
        >>> import chmm_jax as cj
        >>> model = cj.Model(num_states=(2, 3), num_clusters=2, absorbing_states=[(1, 2)])
        >>> model.num_symbols, model.num_joint_states
        ((2, 3), 6)
    """

    _: dataclasses.KW_ONLY
    fixed_initial: Sequence[tuple[Name, Name, float]] | Mapping[tuple[Name, Name], float] = declare(
        (),
        STRUCTURE,
        kinds.rows("fixed_initial", "PROCESS,STATE[,P]"),
        "The known probability that a process starts in a state. A flag without P means 1.",
        "Rows are (process, state, probability). If all start in state 0, it is `[(process, 0, 1.0)]`.",
    )
    forbidden_transitions: Sequence[tuple[Name, Name, Name]] = declare(
        (),
        STRUCTURE,
        kinds.rows("forbidden_transitions", "PROCESS,FROM,TO"),
        "Moves that never happen.",
        "Rows are (process, from_state, to_state).",
    )
    absorbing_states: Sequence[tuple[Name, Name]] = declare(
        (),
        STRUCTURE,
        kinds.rows("absorbing_states", "PROCESS,STATE"),
        "States that are never left.",
        "Rows are (process, state).",
    )
    coupling_mask: (
        Bool[np.ndarray, "C C"] | Sequence[Sequence[bool]] | Mapping[Name, Sequence[Name]] | None
    ) = declare(
        None,
        STRUCTURE,
        kinds.SOURCES,
        "For each process, the only sources that may affect it. One that is not listed has none, and "
        "--coupling none turns all coupling off.",
        "Pass a mapping from processes to lists, or booleans [process, source].",
        flag="coupling",
    )
    membership_covariates: Sequence[str | Covariate] = declare(
        (),
        COVARIATES,
        kinds.NAMES,
        "Covariates that act on the cluster, by their value at entry.",
        "Each is a name or a `Covariate`.",
    )
    initial_covariates: Sequence[str | Covariate] = declare(
        (), COVARIATES, kinds.NAMES, "Those that act on the first states, by their value at entry."
    )
    transition_covariates: Sequence[str | Covariate] = declare(
        (),
        COVARIATES,
        kinds.NAMES,
        "Those that act on the moves.",
        "The value at step t drives the move from t to t + 1.",
    )
    emission_covariates: Sequence[str | Covariate] = declare(
        (),
        COVARIATES,
        kinds.NAMES,
        "Those that shift every measurement and count, at their own step.",
    )
    continuous_time: bool = declare(
        False,
        None,
        kinds.NO_FLAG,
        "Whether the visits keep their own times, and the processes jump at rates.",
    )
    causes: Sequence[str] = declare(
        (),
        None,
        kinds.NO_FLAG,
        "The names of the causes that end follow-up, or their number. `cj.fit` takes these and "
        "`continuous_time` from its panel.",
    )
    ending_covariates: Sequence[str | Covariate] | None = declare(
        None,
        COVARIATES,
        kinds.NAMES_OR_NONE,
        "Those that act on the hazards of the causes, or none. By default those of the moves.",
    )
    ending_sources: Sequence[Name] | None = declare(
        None,
        STRUCTURE,
        kinds.NAMES_OR_NONE,
        "The processes whose states act on the hazards of the causes, or none. By default all.",
    )
    time_scale: float | None = declare(
        None,
        None,
        kinds.NO_FLAG,
        "The time in which `Priors.rate` expects one jump or ending; on a grid, in steps. `cj.fit` fills in "
        "the median follow-up, and it is 1 if never filled in.",
    )
    treatment: str | None = declare(
        None,
        MAIN,
        Kind("COLUMN"),
        "The covariate of the arms, whose effect is reported first. Unless a list of covariates names it, it "
        "acts on the moves, the measurements and the hazards.",
    )

    formulas: Mapping[Name, str | Formula] | Sequence[Formula] = declare(
        (),
        COVARIATES,
        kinds.FORMULAS,
        "A formula for membership, initial, transition, ending, emission or a channel, such as "
        "'transition=arm * age + bs(bmi, df=3) + (1 | centre)'.",
        "Pass a mapping to text, or to `Formula`s.",
        flag="formula",
    )
    tied: Sequence[Mapping[str, object] | Tie] = declare(
        (),
        STRUCTURE,
        kinds.ENTRIES,
        "Entries that are one parameter, by default over the clusters: 'coupling', or "
        "'transition_effect; term=arm; over=from_state,to_state'.",
        "Each is a mapping with `parameter`, `over`, and the places on any axes.",
    )
    term_priors: Sequence[Mapping[str, object] | TermPrior] = declare(
        (),
        STRUCTURE,
        kinds.ENTRIES,
        "A prior for chosen entries: 'ending_effect; term=arm; center=-0.2; scale=0.3'.",
        "Each is a mapping with `parameter`, `center`, `scale`, and the places on any axes.",
        flag="term-prior",
    )
    groups: Mapping[str, int | Sequence[str]] | Sequence[Group] = declare(
        (),
        None,
        kinds.NO_FLAG,
        "The levels of each random effect's group, or their number. `cj.fit` fills them in.",
    )

    params_type: ClassVar = Params
    traced_fields: ClassVar = ("time_scale",)

    def __post_init__(self) -> None:
        mask: object = self.coupling_mask
        check_not_traced("coupling_mask", mask)
        mask = Sources.of(mask) if isinstance(mask, Mapping) else mask
        if isinstance(mask, Sources) and not holds_text(mask):
            numbers = tuple(
                map(str, range(len(as_counts("num_states", self.num_states, "process"))))
            )
            mask = constraints.mask_of(mask, constraints.Names(numbers, (), (), ()), ())
        self._set("coupling_mask", mask if isinstance(mask, Sources) else hashable(mask))
        self._set("formulas", as_formulas(self.formulas))
        self._set("tied", ties.as_entries(Tie, "tied", self.tied))
        self._set("term_priors", ties.as_entries(TermPrior, "term_priors", self.term_priors))
        self._set("groups", as_groups(self.groups))
        for name in (f"{role}_covariates" for role in KEYS):
            if name != "ending_covariates" or self.ending_covariates is not None:
                self._set(name, as_covariates(name, getattr(self, name)))
        if not isinstance(self.continuous_time, bool):
            raise InputError(f"continuous_time is {self.continuous_time!r}. Pass true or false.")
        self._set("causes", as_causes(self.causes))
        if self.ending_sources is not None:
            self._set("ending_sources", one_or_more(self.ending_sources))
        if not isinstance(self.treatment, str | None):
            raise InputError(f"treatment is {self.treatment!r}. Pass the name of one covariate.")
        if self.time_scale is not None and not is_traced(self.time_scale):
            check_positive("time_scale", self.time_scale)
        super().__post_init__()
        check_formulas(self.given_formulas, self.predictors, len(self.channel_process))

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        self._check_numbered()
        sizes = self.num_states
        check_entries(sizes, self.num_clusters, len(sizes) ** 2 * max(sizes) ** 3)
        return (Rates if self.continuous_time else Additive)(
            sizes,
            self.num_clusters,
            self.priors,
            tuple(self.fixed_initial),
            constraints.allowed_moves(
                sizes, tuple(self.forbidden_transitions), tuple(self.absorbing_states)
            ),
            constraints.allowed_sources(sizes, self.coupling_mask),
            self.predictor("initial"),
            self.predictor("transition"),
            np.isin(range(len(sizes)), np.compress(self.is_unordered, self.channel_process)),
            self.time_scale,
        )

    @functools.cached_property
    def endings(self) -> Endings | None:
        if not self.causes:
            return None
        self._check_numbered()
        sizes = len(self.causes), self.num_states, self.num_clusters
        acting = self.ending_sources, self.predictor("ending")
        return Endings(*sizes, self.priors, *acting, self.time_scale, self.continuous_time)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class JointModel(BaseModel):
    """The paper's baseline: one unstructured HMM over the joint state, or a mixture of them.

    The initial probabilities and each row of the transition matrix are Dirichlet over all joint
    states. Each channel reads its own process's part of the joint state. The arguments are those
    of `Model` up to `unordered_channels`.

    Example:
        >>> import jax, chmm_jax as cj
        >>> cj.sample_prior(jax.random.key(0), cj.JointModel(num_states=(2, 3))).transition.shape
        (1, 6, 6)
    """

    params_type: ClassVar = JointParams

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return Unstructured(self.num_states, self.num_clusters, self.priors)


def without_coupling(model: BaseModel) -> BaseModel:
    """Return the model in which no process acts on another. Its parameters are valid in `model` too."""
    changes: dict = {"coupling_mask": np.zeros((len(model.num_states),) * 2, bool)}
    for name in ("tied", "term_priors"):
        changes[name] = ties.without(getattr(model, name), "coupling")
    return dataclasses.replace(model, **changes)
