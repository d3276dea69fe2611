"""Bayesian inference for mixtures of coupled hidden Markov models, in JAX.

Names load on first use. Importing the package therefore loads no table or plot library, and leaves
JAX's back end unstarted, so that its devices and hosts can still be set.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from chmm_jax.algorithms import (
        adaptive_metropolis,
        collapsed_hmc,
        collapsed_nuts,
        ffbs,
        fffbs,
        iffbs,
        mixture,
        particle_filter,
        particle_gibbs,
        process_gibbs,
    )
    from chmm_jax.errors import InputError, ReadingWarning
    from chmm_jax.kernels import steps
    from chmm_jax.latent.hmm import AdditiveTransition, CoupledHMM
    from chmm_jax.likelihood.public import cluster_hmm, log_likelihood, sample_latent
    from chmm_jax.model.covariates import Covariate
    from chmm_jax.model.families.base import Family
    from chmm_jax.model.families.continuous import Gaussian, LogNormal, StudentT
    from chmm_jax.model.families.counts import NegativeBinomial, Poisson
    from chmm_jax.model.families.parameter import Parameter
    from chmm_jax.model.params import JointParams, Params
    from chmm_jax.model.priors import Horseshoe, Laplace, Normal, Priors
    from chmm_jax.model.space import log_prior, sample_prior
    from chmm_jax.model.structure import JointModel, Model
    from chmm_jax.panel.panel import Panel
    from chmm_jax.panel.preparing import prepare
    from chmm_jax.panel.simulating import simulate
    from chmm_jax.posterior.relabel import relabel
    from chmm_jax.report import plots
    from chmm_jax.tables.reading import read_panel
    from chmm_jax.workflow.fitted import Fit, load, predict
    from chmm_jax.workflow.fitting import fit
    from chmm_jax.workflow.searching import find_modes
    from chmm_jax.workflow.selection import kfold, select

__version__ = "0.1.0"

_MODULES = {"steps": "kernels.steps", "plots": "report.plots"}
_EXPORTS = {
    "algorithms": "adaptive_metropolis collapsed_hmc collapsed_nuts ffbs fffbs iffbs mixture "
    "particle_filter particle_gibbs process_gibbs",
    "errors": "InputError ReadingWarning",
    "panel.panel": "Panel",
    "posterior.relabel": "relabel",
    "tables.reading": "read_panel",
    "latent.hmm": "AdditiveTransition CoupledHMM",
    "model.covariates": "Covariate",
    "model.families.base": "Family",
    "model.families.continuous": "Gaussian LogNormal StudentT",
    "model.families.counts": "NegativeBinomial Poisson",
    "model.families.parameter": "Parameter",
    "panel.preparing": "prepare",
    "likelihood.public": "cluster_hmm log_likelihood sample_latent",
    "model.params": "JointParams Params",
    "model.priors": "Horseshoe Laplace Normal Priors",
    "panel.simulating": "simulate",
    "model.space": "log_prior sample_prior",
    "model.structure": "JointModel Model",
    "workflow.fitted": "Fit load predict",
    "workflow.fitting": "fit",
    "workflow.searching": "find_modes",
    "workflow.selection": "kfold select",
}
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names.split()}

__all__ = [
    "AdditiveTransition",
    "CoupledHMM",
    "Covariate",
    "Family",
    "Fit",
    "Gaussian",
    "Horseshoe",
    "InputError",
    "JointModel",
    "JointParams",
    "Laplace",
    "LogNormal",
    "Model",
    "NegativeBinomial",
    "Normal",
    "Panel",
    "Parameter",
    "Params",
    "Poisson",
    "Priors",
    "ReadingWarning",
    "StudentT",
    "adaptive_metropolis",
    "cluster_hmm",
    "collapsed_hmc",
    "collapsed_nuts",
    "ffbs",
    "fffbs",
    "find_modes",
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
    "process_gibbs",
    "read_panel",
    "relabel",
    "sample_latent",
    "sample_prior",
    "select",
    "simulate",
    "steps",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_MODULES.get(name) or _HOMES[name]}")
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
