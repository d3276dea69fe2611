"""The parameters of a model, as pytrees. Processes and channels are padded to the largest."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray


class Params(NamedTuple):
    """The parameters of a `Model`.

    Attributes:
        weights: [cluster].
        initial: [cluster, process, state].
        intercept: [cluster, process, from_state, to_state]. In continuous time these are the logarithms
            of rates, and the diagonal is ignored, as it is in the coupling and the effects.
        coupling: [cluster, process, source, source_state, from_state, to_state]; zero for
            source = process and for source_state = 0.
        emission: [cluster, channel, state, symbol]. It is zero in a measured channel, and may be left
            out if all are measured.
        membership_effect: [cluster, membership_term], added to the log-weights.
        initial_effect: [cluster, initial_term, process, state], added to the log of `initial`.
        transition_effect: [cluster, transition_term, process, from_state, to_state], added to the
            intercept. Each effect is per unit of its covariate, and None without covariates.
        location, scale, shape: [cluster, channel, state], the parameters of each measured channel's
            `Family`. Other entries are ignored, and a field that no family has is None.
        emission_effect: [cluster, emission_term, channel], added to the link of the location.
        ending_intercept: [cluster, cause], the log-hazards with every process in state 0. On a grid a
            hazard is the odds of that cause before the next step, against being followed on.
        ending_coupling: [cluster, source, source_state, cause], added to those; zero for source_state = 0.
        ending_effect: [cluster, ending_term, cause], added to those too.
        emission_state_effect: [cluster, emission_term, channel, state], for the terms in `by_state`.
        accuracy_effect: [cluster, accuracy_term, channel, state, symbol], added to the log odds of that
            result against the one that the prior expects.
        zero_probability: [cluster, channel, state], that of the extra zeros in a family that has them.
        random_effect: [cluster, random_term, level], standard normal and the same in all clusters. Each
            multiplies its term's column.

    Example:
        >>> import numpy as np, chmm_jax as cj
        >>> params = cj.Params(
        ...     weights=np.ones(1),
        ...     initial=np.array([[[0.8, 0.2]]]),
        ...     intercept=np.log([[[[0.9, 0.1], [0.3, 0.7]]]]),
        ...     coupling=np.zeros((1, 1, 1, 2, 2, 2)),
        ...     emission=np.array([[np.eye(2)]]),
        ... )
        >>> print(np.exp(cj.log_likelihood(cj.Model((2,)), params, [[[0], [1]]])).round(2))
        [0.08]
    """

    weights: Float[Array, " M"]
    initial: Float[Array, "M C K"]
    intercept: Float[Array, "M C K K"]
    coupling: Float[Array, "M C C K K K"]
    emission: Float[Array, "M D K L"] = None  # type: ignore[assignment]
    membership_effect: Float[Array, "M Q"] | None = None
    initial_effect: Float[Array, "M Q C K"] | None = None
    transition_effect: Float[Array, "M Q C K K"] | None = None
    location: Float[Array, "M D K"] | None = None
    scale: Float[Array, "M D K"] | None = None
    shape: Float[Array, "M D K"] | None = None
    emission_effect: Float[Array, "M Q D"] | None = None
    ending_intercept: Float[Array, "M J"] | None = None
    ending_coupling: Float[Array, "M C K J"] | None = None
    ending_effect: Float[Array, "M Q J"] | None = None
    emission_state_effect: Float[Array, "M Q D K"] | None = None
    accuracy_effect: Float[Array, "M Q D K L"] | None = None
    zero_probability: Float[Array, "M D K"] | None = None
    random_effect: Float[Array, "M R level"] | None = None


class JointParams(NamedTuple):
    """The parameters of a `JointModel`. Joint states count with the first process slowest.

    Attributes:
        weights: [cluster].
        initial: [cluster, joint_state].
        transition: [cluster, from_joint_state, to_joint_state], as probabilities.
        emission, location, scale, shape, zero_probability: as in `Params`.

    Example:
        >>> import numpy as np, chmm_jax as cj
        >>> params = cj.JointParams(
        ...     weights=np.ones(1),
        ...     initial=np.full((1, 4), 0.25),
        ...     transition=np.eye(4)[None],
        ...     emission=np.array([[np.eye(2), np.eye(2)]]),
        ... )
        >>> print(np.exp(cj.log_likelihood(cj.JointModel((2, 2)), params, [[[0, 1], [0, 1]]])).round(2))
        [0.25]
    """

    weights: Float[Array, " M"]
    initial: Float[Array, "M S"]
    transition: Float[Array, "M S S"]
    emission: Float[Array, "M D K L"] = None  # type: ignore[assignment]
    location: Float[Array, "M D K"] | None = None
    scale: Float[Array, "M D K"] | None = None
    shape: Float[Array, "M D K"] | None = None
    zero_probability: Float[Array, "M D K"] | None = None


AnyParams = Params | JointParams


Fields = dict[str, AnyArray]
"""Parameter arrays by name, behind one axis of draws."""

StateOrders = Int[AnyArray, "#draw #M K"]
"""The state of one process that takes each place."""


def _in_order(values: AnyArray, order: StateOrders, axis: int) -> AnyArray:
    shape = [*order.shape[:2], *(1,) * (values.ndim - 2)]
    shape[axis] = order.shape[2]
    return nx.take_along(values, order.reshape(shape), axis)


def reordered(array: AnyArray, part: tuple, order: StateOrders, *axes: int) -> AnyArray:
    """Return `array` [draw, cluster, ...], with some `axes` of `array[part]` in another order."""
    values = array[part]
    for axis in axes:
        values = _in_order(values, order, axis)
    return nx.replaced(array, part, values)


def rebased(
    effects: AnyArray, part: tuple, order: StateOrders, axis: int
) -> tuple[AnyArray, AnyArray]:
    """Reorder a source's states, along `axis` of `effects[part]`, and measure from the new state 0.

    Also returns the effect that this state had, which the caller must add to the intercepts.
    """
    values = _in_order(effects[part], order, axis)
    baseline = values[(slice(None),) * axis + (slice(1),)]
    return nx.replaced(effects, part, values - baseline), baseline.squeeze(axis)
