"""The types of the data that public functions take. `cj.prepare` describes them in words."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from chmm_jax.model.data import Data


class Container(Protocol):
    """Anything that NumPy can turn into an array, such as a `Series` or a `DataArray`."""

    def __array__(self) -> np.ndarray: ...


class PanelLike(Protocol):
    """A `Panel`, whose class is defined in a layer above this one."""

    @property
    def observations(self) -> Int[np.ndarray, "N T D"]: ...


AnyArray = Array | np.ndarray
ByIndividual = Container | Sequence[Any] | Mapping[Any, Any]

Observations = Int[AnyArray, "N T D"] | ByIndividual | PanelLike | Data
Covariates = Mapping[str, Shaped[AnyArray, " N"] | Shaped[AnyArray, "N T"] | ByIndividual]
Labels = Int[AnyArray, " N"] | ByIndividual
Times = Float[AnyArray, "N T"] | Float[AnyArray, " T"] | ByIndividual
Ends = Shaped[AnyArray, " N"] | ByIndividual
