"""How many individuals each kind of pass over a model's data takes at a time."""

from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel
from chmm_jax.numerics import tiles


def tile_size(model: BaseModel, data: Data, kept: int = 0) -> int:
    """For a pass that holds the evidence, or `kept` numbers if that is more, at each step and cluster."""
    steps, channels, _ = data.symbols.shape
    width = max(kept, sum(model.latent_states), channels * max(model.num_states))
    return tiles.size_for(steps * model.num_clusters * width)


def exact_tile_size(model: BaseModel, data: Data) -> int:
    """For a pass on the joint state. With transition covariates, each individual has its own matrix."""
    has_own_matrix = data.transition_covariates is not None and data.gaps is None
    return tile_size(model, data, model.num_joint_states ** (2 if has_own_matrix else 1))


def sweep_tile_size(model: BaseModel, data: Data) -> int:
    """For drawing the states. It suits `ffbs` on a small joint state, which then cuts no tiles itself."""
    return tile_size(model, data, min(model.num_joint_states, 16))


def regression_tile_size(model: BaseModel, data: Data) -> int:
    """For the regressions of the β step, if each move is a row of them."""
    logits = len(model.num_states) * max(model.num_states)
    return tiles.size_for(len(data.symbols) * (model.num_clusters + 1) * logits)


def process_tile_size(model: BaseModel, data: Data, num_features: int) -> int:
    """For the forward and backward passes of one process, given the others."""
    logits = model.num_clusters * max(model.num_states) ** 2
    return tiles.size_for(4 * len(data.symbols) * (num_features + logits))
