"""The numbering of the states that the priors like best. The likelihood cannot tell numberings apart."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from chmm_jax.model import symmetry
from chmm_jax.model.params import AnyParams
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel
from chmm_jax.modes.log_posterior import LogPosterior
from chmm_jax.modes.peaks import Peak, as_fields, first_of, highest

_LEAST_GAIN = 1.0


def _simplices(model: BaseModel) -> tuple[Simplex, Simplex]:
    initial, emission = model.blocks["initial"], model.blocks["emission"]
    assert isinstance(initial, Simplex) and isinstance(emission, Simplex)
    return initial, emission


def _rows(model: BaseModel, process: int, initial: np.ndarray, emission: np.ndarray) -> np.ndarray:
    """Return [..., state, entry]: each state's first probability, and then its emissions."""
    count = model.num_states[process]
    shown = np.moveaxis(emission[..., model.channels_of(process), :count, :], -2, -3)
    shown = shown.reshape(*shown.shape[:-2], shown.shape[-2] * shown.shape[-1])
    return np.concatenate([initial[..., process, :count, None], shown], axis=-1)


def _log_priors_by_place(model: BaseModel, process: int, params: AnyParams) -> np.ndarray:
    """Return [..., cluster, place, state]: the log-prior that a state would have in each place."""
    pseudo_counts = (
        np.maximum(b.concentration[0] - 1, 0) * b.estimated[0] for b in _simplices(model)
    )
    values = _rows(model, process, np.asarray(params.initial), np.asarray(params.emission))
    logs = np.log(np.maximum(values, np.finfo(values.dtype).tiny))
    return _rows(model, process, *pseudo_counts) @ logs.swapaxes(-1, -2)


def log_prior_of_states(model: BaseModel, params: AnyParams) -> np.ndarray:
    """Return the part of the priors that tells the states apart, for any leading axes of draws."""
    fits = (
        _log_priors_by_place(model, process, params) for process in range(len(model.num_states))
    )
    return np.sum([np.trace(fit, axis1=-2, axis2=-1).sum(-1) for fit in fits], axis=0)


def _keeps_constraints(model: BaseModel, process: int, order: np.ndarray) -> bool:
    blocks, count = _simplices(model), len(order)
    marks = (
        _rows(model, process, *(getattr(block, name)[0] for block in blocks))
        for name in ("allowed", "fixed")
    )
    moves = model.blocks["intercept"].allowed[0, process, :count, :count]
    return (
        all((x[order] == x).all() for x in marks) and (moves[np.ix_(order, order)] == moves).all()
    )


def renumbered(model: BaseModel, params: AnyParams) -> AnyParams | None:
    """Return `params` in the numbering that the priors like best, or None if they are in it."""
    fields, is_changed = as_fields(model, [params]), False
    for process, count in enumerate(model.num_states):
        orders = np.tile(np.arange(count), (model.num_clusters, 1))
        fits = _log_priors_by_place(model, process, params)
        if model.clusters_share_states:
            fits = np.broadcast_to(fits.mean(0), fits.shape)
        for fit, order in zip(fits, orders, strict=True):
            places, best = linear_sum_assignment(fit, maximize=True)
            gain = fit[places, best].sum() - fit.trace()
            if gain > _LEAST_GAIN and _keeps_constraints(model, process, best):
                order[:], is_changed = best, True
        fields = symmetry.permute_states(model, fields, process, orders[None])
    return first_of(model, fields) if is_changed else None


def in_the_order_of_the_priors(posterior: LogPosterior, peaks: list[Peak]) -> list[Peak]:
    """Climb again from each peak that the priors would number otherwise, and merge those that then meet.

    With its states exchanged a process has the same likelihood, so such a peak differs from a higher one
    in its prior alone. Where processes are many, hopping cannot afford to try every exchange.
    """
    found = []
    for peak in peaks:
        if (params := renumbered(posterior.model, peak.params)) is not None:
            posterior.count_from(peak.logdensity)
            (other,) = posterior.climb([params])
            other.starts = peak.starts
            peak = highest([peak, other])
        found.append(peak)
    return posterior.matching.distinct(found)
