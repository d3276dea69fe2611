"""Checks a float32 fit against float64 where the difference can be large.

If a state cannot be entered again, a long run of evidence against it makes its filtered probability
underflow for good, and later evidence for it is lost.
"""

from typing import Any

import jax
import numpy as np

from chmm_jax.inference import compiling, pointwise
from chmm_jax.latent.numerics import widened
from chmm_jax.model.data import Data
from chmm_jax.model.likelihood import log_likelihood
from chmm_jax.model.structure import BaseModel

_log_likelihood = compiling.light_jit(log_likelihood)


def underflowing(
    model: BaseModel, params: Any, data: Data, kept: np.ndarray | None = None
) -> list[int]:
    """List the individuals whose likelihood, at the last of the draws, is wrong in float32.

    `kept` [N] is that likelihood as the fit stores it, which may come from another algorithm.
    """
    one_way = getattr(model, "forbidden_transitions", ()) or getattr(model, "absorbing_states", ())
    if not one_way or params.weights.dtype == np.float64 or not pointwise.is_exact(model, data):
        return []
    last = jax.tree.map(lambda x: x[-1, -1], params)
    single = np.asarray(_log_likelihood(model, last, data))
    with jax.enable_x64():
        double = np.asarray(_log_likelihood(model, last, widened(data)))
    both = np.stack([single, single if kept is None else kept])
    return np.flatnonzero(~np.isclose(both, double, rtol=1e-4, atol=0.01).all(0)).tolist()
