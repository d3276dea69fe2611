"""Parameter updates, the mixture sweep and the collapsed samplers. Pure JAX."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["steps"])  # for `cj.steps`
