"""From the name of a sampler to the method that the driver runs."""

from typing import Any

from chmm_jax.inference import pointwise
from chmm_jax.inference.methods import Nuts
from chmm_jax.inference.pooled_hmc import PooledHmc
from chmm_jax.inference.settings import APPROXIMATIONS, Settings
from chmm_jax.inference.sweeps import Averaging, Gibbs, LatentGibbs, ProcessGibbs
from chmm_jax.model import symmetry
from chmm_jax.model.data import Data
from chmm_jax.model.structure import BaseModel


def _acceptance_rate(model: BaseModel, settings: Settings) -> float:
    """Under a sparse prior an entry can leap from nothing to a size that the data refuse.

    Steps that suit the rest of the posterior would diverge there, so far fewer may be rejected.
    """
    rate = settings.target_acceptance_rate
    return 1 - (1 - rate) / 5 if model.is_sparse else rate


def _movable(model: BaseModel, labels: Any) -> tuple[int, ...]:
    return tuple(symmetry.movable_clusters(model, labels).tolist())


def _averaging(model: BaseModel, data: Data) -> Averaging:
    return Averaging(_movable(model, data.labels), bool(data.lengths.min() < len(data.symbols)))


def pooled_hmc(model: BaseModel, settings: Settings, labels: Any) -> PooledHmc:
    """Return the sampler hmc, which also makes the pilot runs of any other."""
    rate = _acceptance_rate(model, settings)
    return PooledHmc(model, settings.num_warmup, rate, _movable(model, labels))


def process_gibbs(model: BaseModel, num_warmup: int, data: Data) -> ProcessGibbs:
    """Return the sampler process-gibbs, which also makes the trials of any other."""
    return ProcessGibbs(model, num_warmup, averaging=_averaging(model, data))


def method_of(model: BaseModel, settings: Settings, data: Data) -> PooledHmc | Nuts | Gibbs:
    """Return the method for settings whose sampler and warm-up are decided."""
    assert settings.num_warmup is not None
    sampler, num_warmup = settings.sampler, settings.num_warmup
    if sampler == "hmc":
        return pooled_hmc(model, settings, data.labels)
    if sampler == "nuts":
        return Nuts(model, num_warmup, _acceptance_rate(model, settings))
    if sampler == "process-gibbs":
        return process_gibbs(model, num_warmup, data)
    needs_tally = sampler not in (*APPROXIMATIONS, "ffbs") and not pointwise.is_exact(model, data)
    options = sampler, settings.num_particles, settings.transition
    averaging = _averaging(model, data) if needs_tally else None
    return LatentGibbs(model, num_warmup, *options, averaging=averaging)
