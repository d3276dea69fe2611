"""Bayesian inference for mixtures of coupled hidden Markov models, in JAX.

Names load on first use, from where `__init__.pyi` says. Importing the package therefore loads no table
or plot library, and leaves JAX's back end unstarted, so that its devices and hosts can still be set.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
