"""What a search finds: peaks, which are local maxima, and the modes that they form."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from chmm_jax.kernels import approximations, collapsed_target, relabel
from chmm_jax.kernels.hamiltonian import NormalApproximation
from chmm_jax.model import space, symmetry
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.structure import BaseModel
from chmm_jax.runtime import compiling

NEGLIGIBLE_SHARE = 0.0025
"""A mode with a smaller share of the mass gets no draws."""

COMPARABLE_SHARE = 0.05
"""A fit has converged only if its chains cross between all modes with this share of the mass, or more."""

_SAME_HEIGHT, _SAME_PLACE = 0.5, 0.25

_constrain = compiling.Program(collapsed_target.constrain)
_unconstrain = compiling.Program(space.unconstrain)


def floats(tree: PyTree) -> PyTree:
    """Give NumPy arrays the precision in which JAX works, so that nothing compiles twice."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, jnp.result_type(float)), tree)


def params_at(model: BaseModel, coordinates: np.ndarray) -> AnyParams:
    """Return the parameters at `coordinates`, in NumPy."""
    return jax.device_get(_constrain(model, floats(coordinates)))


def coordinates_of(model: BaseModel, params: AnyParams) -> np.ndarray:
    """Invert `params_at`."""
    return np.asarray(_unconstrain(model, floats(params)))


def as_fields(model: BaseModel, many: Sequence[AnyParams]) -> Fields:
    """Stack several values of the parameters into new arrays."""
    return {name: np.stack([getattr(one, name) for one in many]) for name in model.blocks}


def first_of(model: BaseModel, fields: Fields) -> AnyParams:
    """Return the first value of the parameters in `fields`."""
    return model.params_of({name: values[0] for name, values in fields.items()})


@dataclasses.dataclass(eq=False)
class Peak:
    """A local maximum, with its states in order.

    Attributes:
        starts: the numbers of the independent starts that led to it.
        num_hops: how many moves have been tried from it.
        root: a square root of the covariance of its normal approximation, once that is known.
    """

    coordinates: np.ndarray
    logdensity: float
    params: AnyParams
    starts: set[int] = dataclasses.field(default_factory=set)
    num_hops: int = 0
    root: np.ndarray | None = None

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant. Without a normal approximation, the height."""
        return self.logdensity + (0 if self.root is None else np.linalg.slogdet(self.root)[1])


def starts_of(peaks: Sequence[Peak]) -> set[int]:
    """Return the numbers of the independent starts that led to any of the peaks."""
    return set().union(*(peak.starts for peak in peaks))


def highest(peaks: Sequence[Peak]) -> Peak:
    return max(peaks, key=lambda peak: peak.logdensity)


def highest_first(peaks: Sequence[Peak]) -> list[Peak]:
    return sorted(peaks, key=lambda peak: -peak.logdensity)


@dataclasses.dataclass(frozen=True)
class Matching:
    """Compares peaks however they number the `movable` clusters."""

    model: BaseModel
    movable: np.ndarray

    def find(self, peak: Peak, known: Sequence[Peak]) -> Peak | None:
        """Return the first of the `known` peaks that is the same as this one."""
        for other in known:
            if abs(other.logdensity - peak.logdensity) < _SAME_HEIGHT:
                fields = as_fields(self.model, [other.params, peak.params])
                own, wanted = symmetry.cluster_features(self.model, fields)
                order = relabel.nearest_order(own, wanted, self.movable)
                if np.abs(own[order] - wanted).max() < _SAME_PLACE:
                    return other
        return None

    def distinct(self, peaks: Sequence[Peak]) -> list[Peak]:
        """Merge the peaks that are the same. Return those of finite height, highest first."""
        kept: list[Peak] = []
        for peak in highest_first(peaks):
            if same := self.find(peak, kept):
                same.starts |= peak.starts
            elif np.isfinite(peak.logdensity):
                kept.append(peak)
        return kept

    def numbered_like(self, peak: Peak, other: Peak | None) -> Peak:
        """Give `peak` the cluster numbers of `other`, or else number them by falling weight."""
        wanted = None if other is None else other.params
        params = relabel.numbered_like(self.model, peak.params, wanted, self.movable)
        coordinates = coordinates_of(self.model, params)
        return dataclasses.replace(peak, coordinates=coordinates, params=params, root=None)


@dataclasses.dataclass(eq=False, repr=False)
class Mode:
    """One mode of a posterior: a peak, with any others that a chain reaches from it unaided.

    Attributes:
        params: the parameters at its highest peak.
        coordinates: [d], the same point in unconstrained coordinates.
        logdensity: there, as `cj.collapsed_nuts.logdensity` gives it. In continuous time it may be
            that of rounded gaps and covariates, which is off by a few. Where short runs compared the
            modes, it is the score of one, and `params` that run's mean.
        share: its estimated share of the posterior mass.
        num_starts: how many independent starts led to it.
        covariance: [d, d], of a normal approximation in the coordinates. None where that is too
            costly, as past 600 free parameters; `share` then compares heights alone.
    """

    peaks: list[Peak]  # The mode was found from the first.
    approximation: NormalApproximation | None
    log_mass: float  # All modes of one search lack the same constant.
    draws: np.ndarray | None = None  # [draw, d], from a short run.
    share: float = 1.0

    public_fields = ("params", "coordinates", "logdensity", "share", "num_starts", "covariance")

    @property
    def params(self) -> AnyParams:
        return highest(self.peaks).params

    @property
    def coordinates(self) -> np.ndarray:
        return highest(self.peaks).coordinates

    @property
    def logdensity(self) -> float:
        return highest(self.peaks).logdensity

    @property
    def num_starts(self) -> int:
        return len(starts_of(self.peaks))

    @property
    def covariance(self) -> np.ndarray | None:
        return None if self.approximation is None else np.asarray(self.approximation.covariance)

    def __repr__(self) -> str:
        return (
            f"Mode(logdensity={self.logdensity:.1f}, share={self.share:.3g}, "
            f"num_starts={self.num_starts})"
        )


def mode_of(peak: Peak) -> Mode:
    """Return the mode of one peak alone, with Laplace's estimate of its mass."""
    normal = None if peak.root is None else approximations.from_root(peak.coordinates, peak.root)
    return Mode([peak], normal, peak.log_mass)
