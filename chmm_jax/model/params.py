"""The parameters of a model, as pytrees. Processes and channels are padded to the largest."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Params(NamedTuple):
    """The parameters of a `Model`.

    Attributes:
        weights: [cluster].
        initial: [cluster, process, state].
        intercept: [cluster, process, from_state, to_state].
        coupling: [cluster, process, source, source_state, from_state, to_state]; zero for
            source = process and for source_state = 0.
        emission: [cluster, channel, state, symbol].
    """

    weights: Float[Array, " M"]
    initial: Float[Array, "M C K"]
    intercept: Float[Array, "M C K K"]
    coupling: Float[Array, "M C C K K K"]
    emission: Float[Array, "M D K L"]


class JointParams(NamedTuple):
    """The parameters of a `JointModel`. Joint states count with the first process slowest.

    Attributes:
        weights: [cluster].
        initial: [cluster, joint_state].
        transition: [cluster, from_joint_state, to_joint_state], as probabilities.
        emission: [cluster, channel, state, symbol].
    """

    weights: Float[Array, " M"]
    initial: Float[Array, "M S"]
    transition: Float[Array, "M S S"]
    emission: Float[Array, "M D K L"]


AnyParams = Params | JointParams
