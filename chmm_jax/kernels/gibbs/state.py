"""The state that the steps of the Gibbs sweep pass along."""

from typing import NamedTuple

from jaxtyping import Array, Int, PyTree

from chmm_jax.model.counts import Individuals
from chmm_jax.model.data import Data
from chmm_jax.model.params import AnyParams
from chmm_jax.numerics import tiles


class MixtureState(NamedTuple):
    """Everything that the Gibbs sweep samples.

    Attributes:
        position: the parameters.
        labels: [N], each individual's cluster.
        states: [N, T, C], and −1 after an individual's last observation, since those steps are
            summed out. For a `JointModel` it is [N, T, 1] and holds the joint state.
        tuning: what the β step or `update_processes` has learnt, for each cluster and process.
        tied_tuning: what `update_tied` has learnt; None if it has nothing to move.
    """

    position: AnyParams
    labels: Int[Array, " N"]
    states: Int[Array, "N T C"]
    tuning: PyTree = None
    tied_tuning: PyTree = None


def individuals_of(state: MixtureState, data: Data) -> Individuals:
    """Return everyone's labels, states and data, ready to be summed over."""
    return Individuals(state.labels, tiles.IndividualsFirst(state.states), data)
