"""The structure and priors of a model. A model holds no arrays, so it can be a static argument."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from chmm_jax.errors import InputError, check_count
from chmm_jax.latent import joint
from chmm_jax.model.blocks import Block, Contrast, Simplex
from chmm_jax.model.params import JointParams, Params
from chmm_jax.model.priors import Priors


def _counts(name: str, values: Any, what: str, minimum: int = 1) -> tuple[int, ...]:
    if np.ndim(values) != 1 or not len(values):
        raise InputError(f"{name} is {values!r}. Pass one number for each {what}, as in (2, 2, 3).")
    return tuple(check_count(f"{name}[{i}]", value, minimum) for i, value in enumerate(values))


def _within(counts: Sequence[int]) -> np.ndarray:
    """Mark the entries of an array [len(counts), max(counts)] that are not padding."""
    return np.arange(max(counts)) < np.array(counts)[:, None]


@dataclasses.dataclass(frozen=True)
class BaseModel:
    """What `Model` and `JointModel` share: clusters, processes, and the channels that read them."""

    num_states: tuple[int, ...]
    num_clusters: int = 1
    _: dataclasses.KW_ONLY
    num_symbols: tuple[int, ...] = None  # type: ignore[assignment]
    priors: Priors = Priors()  # noqa: RUF009

    params_type: ClassVar[Any]

    def __post_init__(self) -> None:
        self._set("num_states", _counts("num_states", self.num_states, "process"))
        self._set("num_clusters", check_count("num_clusters", self.num_clusters))
        symbols = self.channel_states if self.num_symbols is None else self.num_symbols
        self._set("num_symbols", _counts("num_symbols", symbols, "channel"))
        if len(self.num_symbols) != len(self.channel_process):
            raise InputError(
                f"num_symbols is {self.num_symbols}, but there are {len(self.channel_process)} "
                "channels. Pass one number for each channel."
            )
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors is {self.priors!r}. Pass a Priors, as in Priors(weights=2).")
        self.blocks  # noqa: B018  # Building them checks the priors against the structure.

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def channel_process(self) -> tuple[int, ...]:
        """The process that each channel reads."""
        return tuple(range(len(self.num_states)))

    @property
    def channel_states(self) -> tuple[int, ...]:
        """The number of states of the process that each channel reads."""
        return tuple(self.num_states[process] for process in self.channel_process)

    @property
    def num_joint_states(self) -> int:
        """The number of combinations of the processes' states."""
        return math.prod(self.num_states)

    @property
    def latent_states(self) -> tuple[int, ...]:
        """The number of states of each process that the latent kernels see."""
        return self.num_states

    @property
    def is_constrained(self) -> bool:
        """Whether some data have probability zero whatever the parameters."""
        return False

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        """The parameter arrays by name, in the order of their fields."""
        weights = self._simplex("weights", (), np.ones((), bool), self.priors.weights)
        return {block.name: block for block in (weights, *self._dynamics(), self._emission())}

    def _dynamics(self) -> tuple[Block, ...]:
        raise NotImplementedError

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
        return Simplex(name, ("cluster", *axes), allowed, concentration, np.zeros(allowed.shape))

    def _emission(self) -> Simplex:
        states = _within(self.num_states)[list(self.channel_process)]
        allowed = states[:, :, None] & _within(self.num_symbols)[:, None, :]
        concentration = self.priors.emission
        if concentration is None:
            accurate = 1 + 14 * np.eye(*allowed.shape[1:])
            accurate[0, 0] = 30
            square = np.equal(self.channel_states, self.num_symbols)
            concentration = np.where(square[:, None, None], accurate, 1)
        return self._simplex("emission", ("channel", "state", "symbol"), allowed, concentration)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model(BaseModel):
    """A mixture of coupled hidden Markov models: its structure and priors.

    Attributes:
        num_states: the number of states K of each process.
        num_clusters: the number of mixture components M.
        num_symbols: the number of symbols L of each channel; by default, as many as its process
            has states.
        priors: a `Priors`.
    """

    params_type: ClassVar[Any] = Params

    def _dynamics(self) -> tuple[Block, ...]:
        states = _within(self.num_states)
        moves = states[:, :, None] & states[:, None, :]
        sources = ~np.eye(len(states), dtype=bool)[:, :, None] & states
        sources[:, :, 0] = False
        return (
            self._simplex("initial", ("process", "state"), states, self.priors.initial),
            Contrast(
                "intercept",
                ("cluster", "process", "from_state", "to_state"),
                self._each_cluster(moves),
                self.priors.intercept,
            ),
            Contrast(
                "coupling",
                ("cluster", "process", "source", "source_state", "from_state", "to_state"),
                self._each_cluster(sources[..., None, None] & moves[:, None, None]),
                self.priors.coupling,
            ),
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class JointModel(BaseModel):
    """The paper's baseline: one unstructured HMM over the joint state, or a mixture of them.

    The initial probabilities and each row of the transition matrix are Dirichlet over all joint
    states. Each channel reads its own process's part of the joint state, as in a `Model`, whose
    `num_states`, `num_clusters`, `num_symbols` and `priors` it shares.
    """

    params_type: ClassVar[Any] = JointParams

    @property
    def latent_states(self) -> tuple[int, ...]:
        return (self.num_joint_states,)

    def _dynamics(self) -> tuple[Block, ...]:
        if self.num_joint_states > joint.MAX_JOINT_STATES:
            raise InputError(
                f"num_states {self.num_states} gives {self.num_joint_states:,} joint states, and a "
                f"JointModel handles at most {joint.MAX_JOINT_STATES:,}. Use a Model."
            )
        moves = np.ones((self.num_joint_states,) * 2, bool)
        axes = ("from_joint_state", "to_joint_state")
        return (
            self._simplex("initial", ("joint_state",), moves[0], self.priors.initial),
            self._simplex("transition", axes, moves, self.priors.transition),
        )


def check_model(model: Any) -> None:
    """Raise `InputError` unless `model` is a model."""
    if not isinstance(model, BaseModel):
        raise InputError(
            f"model is a {type(model).__name__}. Pass a Model, as in Model(num_states=(2, 2, 2))."
        )
