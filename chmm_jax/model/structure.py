"""The structure and priors of a model. A model holds no arrays, so it can be a static argument."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import jax
import numpy as np

from chmm_jax.errors import InputError, check_count
from chmm_jax.latent import joint
from chmm_jax.model import constraints
from chmm_jax.model.blocks import Block, ClusterContrast, Contrast
from chmm_jax.model.constraints import within
from chmm_jax.model.covariates import Covariate, as_covariates, units_of
from chmm_jax.model.params import JointParams, Params
from chmm_jax.model.priors import Priors, hashable
from chmm_jax.model.simplex import Simplex, SparseSimplex

ROLES = ("membership", "initial", "transition")
"""What a covariate can act on."""

MAX_PARAMETER_ENTRIES = 50_000_000
_SPARSE_CONCENTRATION = 0.5
_FEW_CHANNELS = 3


def _counts(name: str, values: Any, what: str, minimum: int = 1) -> tuple[int, ...]:
    if np.ndim(values) != 1 or not len(values):
        raise InputError(f"{name} is {values!r}. Pass one number for each {what}, as in (2, 2, 3).")
    return tuple(check_count(f"{name}[{i}]", value, minimum) for i, value in enumerate(values))


@dataclasses.dataclass(frozen=True)
class BaseModel:
    """What `Model` and `JointModel` share: clusters, processes, and the channels that read them."""

    num_states: tuple[int, ...]
    num_clusters: int = 1
    _: dataclasses.KW_ONLY
    num_symbols: tuple[int, ...] = None  # type: ignore[assignment]
    channel_process: tuple[int, ...] = None  # type: ignore[assignment]
    fixed_emission: Any = ()
    shared_emission: bool = False
    priors: Priors = Priors()  # noqa: RUF009

    params_type: ClassVar[Any]

    def __post_init__(self) -> None:
        self._set("num_states", _counts("num_states", self.num_states, "process"))
        self._set("num_clusters", check_count("num_clusters", self.num_clusters))
        reads = (
            range(len(self.num_states)) if self.channel_process is None else self.channel_process
        )
        self._set("channel_process", _counts("channel_process", reads, "channel", 0))
        if max(self.channel_process) >= len(self.num_states):
            raise InputError(
                f"channel_process is {self.channel_process}, but there are {len(self.num_states)} "
                "processes. Number them from 0."
            )
        symbols = self.channel_states if self.num_symbols is None else self.num_symbols
        self._set("num_symbols", _counts("num_symbols", symbols, "channel"))
        if len(self.num_symbols) != len(self.channel_process):
            raise InputError(
                f"num_symbols is {self.num_symbols}, but there are {len(self.channel_process)} "
                "channels. Pass one number for each, and channel_process if they share processes."
            )
        columns = ("channel", "state", "symbol", "probability")
        self._set(
            "fixed_emission", constraints.as_rows("fixed_emission", self.fixed_emission, columns)
        )
        if not isinstance(self.shared_emission, bool):
            raise InputError(f"shared_emission is {self.shared_emission!r}. Pass true or false.")
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors is {self.priors!r}. Pass a Priors, as in Priors(weights=2).")
        self.blocks  # noqa: B018  # Building them checks priors and constraints against the structure.

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def channel_states(self) -> tuple[int, ...]:
        """The number of states of the process that each channel reads."""
        return tuple(self.num_states[process] for process in self.channel_process)

    def channels_of(self, process: int) -> list[int]:
        """List the channels that read `process`."""
        return [channel for channel, read in enumerate(self.channel_process) if read == process]

    @property
    def num_joint_states(self) -> int:
        """The number of combinations of the processes' states."""
        return math.prod(self.num_states)

    @property
    def latent_states(self) -> tuple[int, ...]:
        """The number of states of each process that the latent kernels see."""
        return self.num_states

    @property
    def is_sparse(self) -> bool:
        """Whether some rows of probabilities have a sparse prior."""
        return any(isinstance(block, SparseSimplex) for block in self.blocks.values())

    @property
    def may_underflow(self) -> bool:
        """Whether scaled probabilities can lose a likely path at a draw from the posterior.

        That takes a move or a first state that is ruled out or nearly so, or many results at once.
        """
        rules = getattr(self, "forbidden_transitions", ()) or getattr(self, "absorbing_states", ())
        rows = [self.blocks.get(name) for name in ("initial", "transition", "emission")]
        channels = np.bincount(self.channel_process).max()
        is_sparse = any(isinstance(block, SparseSimplex) for block in rows)
        return bool(rules or is_sparse or channels > _FEW_CHANNELS)

    def covariates(self, role: str) -> tuple[Covariate, ...]:
        """Return the covariates on "membership", "initial" or "transition"."""
        return getattr(self, f"{role}_covariates", ())

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        """The parameter arrays by name."""
        weights = self._simplex("weights", (), np.ones((), bool), self.priors.weights)
        blocks = {block.name: block for block in (weights, *self._dynamics(), self._emission())}
        return {name: blocks[name] for name in self.params_type._fields if name in blocks}

    def _dynamics(self) -> list[Block]:
        raise NotImplementedError

    def _check_entries(self, entries: int) -> None:
        if self.num_clusters * entries > MAX_PARAMETER_ENTRIES:
            raise InputError(
                f"num_states {self.num_states} and {self.num_clusters} clusters give a transition "
                f"of {self.num_clusters * entries:,} entries; the limit is {MAX_PARAMETER_ENTRIES:,}. "
                "Use fewer states (--states), clusters or levels (--levels merges them)."
            )

    def _each_cluster(self, mask: np.ndarray) -> np.ndarray:
        return np.broadcast_to(mask, (self.num_clusters, *mask.shape))

    def _simplex(
        self, name: str, axes: tuple[str, ...], allowed: np.ndarray, concentration: Any
    ) -> Simplex:
        try:
            concentration = np.broadcast_to(np.asarray(concentration, float), allowed.shape)
        except ValueError:
            raise InputError(
                f"priors.{name} has shape {np.shape(concentration)}. Pass one number"
                + (f", or an array of shape {allowed.shape}: ({', '.join(axes)})." if axes else ".")
            ) from None
        allowed, concentration = self._each_cluster(allowed), self._each_cluster(concentration)
        kind = SparseSimplex if (concentration[allowed] < _SPARSE_CONCENTRATION).any() else Simplex
        return kind(name, ("cluster", *axes), allowed, concentration, np.zeros(allowed.shape))

    def _emission(self) -> Simplex:
        states = within(self.num_states)[list(self.channel_process)]
        real = states[:, :, None] & within(self.num_symbols)[:, None, :]
        allowed, fixed = constraints.fixed_emissions(real, self.fixed_emission)
        concentration = self.priors.emission
        if concentration is None:
            accurate = 1 + 14 * np.eye(*real.shape[1:])
            accurate[0, 0] = 30
            square = np.equal(self.channel_states, self.num_symbols)
            concentration = np.where(square[:, None, None], accurate, 1)
        block = self._simplex("emission", ("channel", "state", "symbol"), allowed, concentration)
        own = np.arange(self.num_clusters)[:, None, None, None] < (
            1 if self.shared_emission else np.inf
        )
        return dataclasses.replace(
            block,
            allowed=block.allowed & own,
            fixed=fixed * own,
            shared=self.shared_emission,
            bent=True,
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model(BaseModel):
    """A mixture of coupled hidden Markov models: its structure and priors.

    Processes, states, channels and symbols are numbered from 0.

    Attributes:
        num_states: the number of states K of each process.
        num_clusters: the number of mixture components M.
        num_symbols: the number of symbols L of each channel; by default, as many as its process
            has states.
        channel_process: the process that each channel reads; by default, one channel for each. A
            process may have several channels, or none.
        fixed_emission: rows (channel, state, symbol, probability) that are known. A test of
            perfect specificity is `[(channel, 0, 0, 1.0)]`.
        shared_emission: whether all clusters have the same emission probabilities.
        priors: a `Priors`.
        forbidden_transitions: rows (process, from_state, to_state) that never happen.
        absorbing_states: rows (process, state) that are never left.
        coupling_mask: booleans [process, source]: whether the source may affect the process.
        membership_covariates: names or `Covariate`s that act on the cluster, by their value at
            step 0.
        initial_covariates: those that act on the first states, by their value at step 0.
        transition_covariates: those that act on the moves. The value at step t drives the move
            from t to t + 1.
    """

    _: dataclasses.KW_ONLY
    forbidden_transitions: Any = ()
    absorbing_states: Any = ()
    coupling_mask: Any = None
    membership_covariates: Any = ()
    initial_covariates: Any = ()
    transition_covariates: Any = ()

    params_type: ClassVar[Any] = Params

    def __post_init__(self) -> None:
        columns = {
            "forbidden_transitions": ("process", "from_state", "to_state"),
            "absorbing_states": ("process", "state"),
        }
        for name, axes in columns.items():
            self._set(name, constraints.as_rows(name, getattr(self, name), axes))
        self._set("coupling_mask", hashable(self.coupling_mask))
        for name in (f"{role}_covariates" for role in ROLES):
            self._set(name, as_covariates(name, getattr(self, name)))
        super().__post_init__()

    def _dynamics(self) -> list[Block]:
        self._check_entries(len(self.num_states) ** 2 * max(self.num_states) ** 3)
        states, priors, rows = within(self.num_states), self.priors, ("from_state", "to_state")
        moves = constraints.allowed_moves(
            self.num_states, self.forbidden_transitions, self.absorbing_states
        )
        sources = constraints.allowed_sources(self.num_states, self.coupling_mask)
        blocks: list[Block] = [
            self._simplex("initial", ("process", "state"), states, priors.initial),
            Contrast(
                "intercept",
                ("cluster", "process", *rows),
                self._each_cluster(moves),
                priors.intercept,
            ),
            Contrast(
                "coupling",
                ("cluster", "process", "source", "source_state", *rows),
                self._each_cluster(sources[..., None, None] & moves[:, None, None]),
                priors.coupling,
            ),
        ]
        targets = {
            "membership": (ClusterContrast, (), np.ones((), bool)),
            "initial": (Contrast, ("process", "state"), states),
            "transition": (Contrast, ("process", *rows), moves),
        }
        for role, (kind, axes, mask) in targets.items():
            if len(units := units_of(self.covariates(role))):
                allowed = self._each_cluster(np.broadcast_to(mask, (len(units), *mask.shape)))
                axes, units = (
                    ("cluster", f"{role}_term", *axes),
                    units.reshape(-1, *(1,) * mask.ndim),
                )
                blocks.append(kind(f"{role}_effect", axes, allowed, priors.effect, units))
        return blocks


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class JointModel(BaseModel):
    """The paper's baseline: one unstructured HMM over the joint state, or a mixture of them.

    The initial probabilities and each row of the transition matrix are Dirichlet over all joint
    states. Each channel reads its own process's part of the joint state. The arguments are those
    of `Model` up to `priors`.
    """

    params_type: ClassVar[Any] = JointParams

    @property
    def latent_states(self) -> tuple[int, ...]:
        return (self.num_joint_states,)

    def _dynamics(self) -> list[Block]:
        if self.num_joint_states > joint.MAX_JOINT_STATES:
            raise InputError(
                f"num_states {self.num_states} gives {self.num_joint_states:,} joint states, and a "
                f"JointModel handles at most {joint.MAX_JOINT_STATES:,}. Use a Model."
            )
        self._check_entries(self.num_joint_states**2)
        moves = np.ones((self.num_joint_states,) * 2, bool)
        axes = ("from_joint_state", "to_joint_state")
        return [
            self._simplex("initial", ("joint_state",), moves[0], self.priors.initial),
            self._simplex("transition", axes, moves, self.priors.transition),
        ]


def check_model(model: Any) -> None:
    """Raise `InputError` unless `model` is a model."""
    if not isinstance(model, BaseModel):
        raise InputError(
            f"model is a {type(model).__name__}. Pass a Model, as in Model(num_states=(2, 2, 2))."
        )
