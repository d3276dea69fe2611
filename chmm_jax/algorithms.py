"""The kernels' top-level names."""

import functools
import inspect
import itertools
import textwrap
from collections.abc import Callable
from types import ModuleType

from blackjax.base import SamplingAlgorithm

from chmm_jax.kernels import adaptive_metropolis as _adaptive_metropolis
from chmm_jax.kernels import collapsed_hmc as _collapsed_hmc
from chmm_jax.kernels import collapsed_nuts as _collapsed_nuts
from chmm_jax.kernels import collapsed_target as _target
from chmm_jax.kernels import ensemble_hmc as _ensemble_hmc
from chmm_jax.kernels import mixture as _mixture
from chmm_jax.kernels import process_gibbs as _process_gibbs
from chmm_jax.latent import ffbs as _ffbs
from chmm_jax.latent import fffbs as _fffbs
from chmm_jax.latent import iffbs as _iffbs
from chmm_jax.latent import online as _online
from chmm_jax.latent import particle_filter as _particle_filter
from chmm_jax.latent import particle_gibbs as _particle_gibbs


def _entry(name: str, function: Callable) -> str:
    parameters = inspect.signature(function).parameters.values()
    signature = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return f"{name}{signature}\n{textwrap.indent(inspect.getdoc(function) or '', '    ')}"


class Kernel:
    """Call it for a `SamplingAlgorithm`; `init` and `build_kernel` are its parts, as in blackjax."""

    def __init__(self, module: ModuleType) -> None:
        self.init, self.build_kernel = module.init, module.build_kernel
        self.as_top_level_api = module.as_top_level_api
        functools.update_wrapper(self, module.as_top_level_api)
        self.__name__ = module.__name__.rpartition(".")[2]
        self._describe("init", "build_kernel")

    def _describe(self, *parts: str) -> None:
        """Write the docstring that `help` shows: how to call the kernel, and each of these parts."""
        functions = {self.__name__: self.as_top_level_api}
        functions |= {f"{self.__name__}.{part}": getattr(self, part) for part in parts}
        self.__doc__ = "\n\n".join(itertools.starmap(_entry, functions.items()))

    def __call__(self, *args: object, **kwargs: object) -> SamplingAlgorithm:
        return self.as_top_level_api(*args, **kwargs)

    def __repr__(self) -> str:
        return f"chmm_jax.{self.__name__}"


class CollapsedKernel(Kernel):
    """A sampler of the parameters alone, whose target is open to other samplers.

    Attributes:
        logdensity: from a model and observations to the log-posterior of coordinates [d].
        logprior, loglikelihood: the two terms of `logdensity`.
        constrain: from a model and coordinates to parameters.
        unconstrain: from a model and parameters to coordinates.
    """

    def __init__(self, module: ModuleType) -> None:
        super().__init__(module)
        self.logdensity = _target.logdensity
        self.logprior, self.loglikelihood = _target.logprior, _target.loglikelihood
        self.constrain, self.unconstrain = _target.constrain, _target.unconstrain
        self._describe(
            "init",
            "build_kernel",
            "logdensity",
            "logprior",
            "loglikelihood",
            "constrain",
            "unconstrain",
        )


class LatentKernel(Kernel):
    """A sampler of hidden states.

    Attributes:
        filter: its forward pass.
        likelihood_kind: what `info.log_likelihood` is the logarithm of: "exact", "unbiased",
            "approximate" or "heuristic".
    """

    def __init__(self, module: ModuleType) -> None:
        super().__init__(module)
        self.filter, self.likelihood_kind = module.filter, module.LIKELIHOOD_KIND
        self._describe("init", "build_kernel", "filter")


class JointKernel(LatentKernel):
    """The sampler on the joint state, whose filter can also take one visit at a time.

    Attributes:
        belief: from an HMM to the belief after its visits.
        update: from a belief, a transition and one more visit to the next belief.
    """

    def __init__(self, module: ModuleType) -> None:
        super().__init__(module)
        self.belief, self.update = _online.belief, _online.update
        self._describe("init", "build_kernel", "filter", "belief", "update")


ffbs = JointKernel(_ffbs)
iffbs = LatentKernel(_iffbs)
fffbs = LatentKernel(_fffbs)
particle_filter = LatentKernel(_particle_filter)
particle_gibbs = LatentKernel(_particle_gibbs)
adaptive_metropolis = Kernel(_adaptive_metropolis)
mixture = Kernel(_mixture)
process_gibbs = Kernel(_process_gibbs)
collapsed_nuts = CollapsedKernel(_collapsed_nuts)
ensemble_hmc = CollapsedKernel(_ensemble_hmc)
collapsed_hmc = CollapsedKernel(_collapsed_hmc)
