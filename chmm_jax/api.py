"""The objects behind the kernels' top-level names."""

import functools
from types import ModuleType
from typing import Any

from blackjax.base import SamplingAlgorithm


class Kernel:
    """Call it for a `SamplingAlgorithm`; `init` and `build_kernel` are its parts, as in blackjax."""

    def __init__(self, module: ModuleType) -> None:
        self.init, self.build_kernel = module.init, module.build_kernel
        self.as_top_level_api = module.as_top_level_api
        functools.update_wrapper(self, module.as_top_level_api)
        self.__name__ = module.__name__.rpartition(".")[2]

    def __call__(self, *args: Any, **kwargs: Any) -> SamplingAlgorithm:
        return self.as_top_level_api(*args, **kwargs)

    def __repr__(self) -> str:
        return f"chmm_jax.{self.__name__}"


class CollapsedKernel(Kernel):
    """A sampler of the parameters alone, whose target is open to other samplers.

    Attributes:
        logdensity: from a model and observations to the log-posterior of coordinates [d].
        constrain: from a model and coordinates to parameters.
        unconstrain: from a model and parameters to coordinates.
    """

    def __init__(self, module: ModuleType) -> None:
        super().__init__(module)
        self.logdensity = module.logdensity
        self.constrain, self.unconstrain = module.constrain, module.unconstrain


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
