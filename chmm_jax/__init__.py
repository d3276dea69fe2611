"""Bayesian inference for mixtures of coupled hidden Markov models, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from chmm_jax import api
from chmm_jax.errors import InputError
from chmm_jax.kernels import adaptive_metropolis as _adaptive_metropolis
from chmm_jax.kernels import collapsed_nuts as _collapsed_nuts
from chmm_jax.kernels import mixture as _mixture
from chmm_jax.kernels import steps
from chmm_jax.latent import ffbs as _ffbs
from chmm_jax.latent import fffbs as _fffbs
from chmm_jax.latent import iffbs as _iffbs
from chmm_jax.latent import particle_filter as _particle_filter
from chmm_jax.latent import particle_gibbs as _particle_gibbs
from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM
from chmm_jax.model.clusters import cluster_hmm
from chmm_jax.model.covariates import Covariate
from chmm_jax.model.data import prepare
from chmm_jax.model.likelihood import log_likelihood, sample_latent
from chmm_jax.model.params import JointParams, Params
from chmm_jax.model.priors import Horseshoe, Laplace, Normal, Priors
from chmm_jax.model.simulation import simulate
from chmm_jax.model.space import log_prior, sample_prior
from chmm_jax.model.structure import JointModel, Model

__version__ = "0.1.0"

ffbs = api.LatentKernel(_ffbs)
iffbs = api.LatentKernel(_iffbs)
fffbs = api.LatentKernel(_fffbs)
particle_filter = api.LatentKernel(_particle_filter)
particle_gibbs = api.LatentKernel(_particle_gibbs)
adaptive_metropolis = api.Kernel(_adaptive_metropolis)
mixture = api.Kernel(_mixture)
collapsed_nuts = api.CollapsedKernel(_collapsed_nuts)

# These need pandas and xarray, which the kernels do not, so they load on first use.
_LAZY = {
    "Fit": "workflow.fitting",
    "Panel": "inference.panel",
    "fit": "workflow.fitting",
    "kfold": "workflow.selection",
    "load": "workflow.fitting",
    "predict": "workflow.fitting",
    "read_panel": "io.reading",
    "relabel": "inference.relabel",
    "select": "workflow.selection",
}

if TYPE_CHECKING:
    from chmm_jax.inference.panel import Panel
    from chmm_jax.inference.relabel import relabel
    from chmm_jax.io.reading import read_panel
    from chmm_jax.report import plots
    from chmm_jax.workflow.fitting import Fit, fit, load, predict
    from chmm_jax.workflow.selection import kfold, select

__all__ = [
    "AdditiveTransition",
    "CoupledHMM",
    "Covariate",
    "Fit",
    "Horseshoe",
    "InputError",
    "JointModel",
    "JointParams",
    "Laplace",
    "Model",
    "Normal",
    "Panel",
    "Params",
    "Priors",
    "adaptive_metropolis",
    "cluster_hmm",
    "collapsed_nuts",
    "ffbs",
    "fffbs",
    "fit",
    "iffbs",
    "kfold",
    "load",
    "log_likelihood",
    "log_prior",
    "mixture",
    "particle_filter",
    "particle_gibbs",
    "plots",
    "predict",
    "prepare",
    "read_panel",
    "relabel",
    "sample_latent",
    "sample_prior",
    "select",
    "simulate",
    "steps",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.report.plots")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
