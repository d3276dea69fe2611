"""The paper's dynamics: each process has logits, to which every other process adds a term."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from chmm_jax.errors import InputError
from chmm_jax.latent.hmm import AdditiveTransition
from chmm_jax.model.blocks import (
    Coefficients,
    Contrast,
    effect_block,
    for_each_cluster,
    last_of_row,
)
from chmm_jax.model.constraints import fixed_rows, within
from chmm_jax.model.dynamics.base import Baseline, Dynamics
from chmm_jax.model.formulas.predictor import Predictor
from chmm_jax.model.params import AnyParams, Fields, Params, StateOrders, rebased, reordered
from chmm_jax.model.priors import Priors
from chmm_jax.model.simplex import dirichlet_block
from chmm_jax.model.tracing import Number
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray

_ROW = ("from_state", "to_state")
INTERCEPT_AXES = ("cluster", "process", *_ROW)


def _check_effects_keep_what_is_fixed(is_open: np.ndarray, known: np.ndarray) -> None:
    """Covariates rescale a whole row of initial probabilities, so only zeros can stay fixed."""
    for process in np.flatnonzero((is_open.sum(1) > 1) & known.any(1)):
        raise InputError(
            f"fixed_initial gives one first state of process {process} the probability "
            f"{known[process].max():g}, which initial_covariates would change. Fix all its first "
            "states, fix only zeros, or leave those covariates out."
        )


class Additive(Dynamics):
    """Its blocks are `initial`, `intercept` and `coupling`, and any effects of covariates on those.

    Args:
        fixed_initial: rows (process, state, probability) that are known.
        allowed: [process, from_state, to_state], the moves that can happen.
        sources: [process, source, source_state], the coupling effects that exist.
        is_unordered: [process], whose states have no order. In their rows of coefficients staying is minus
            the sum of the moves, so that the prior treats all states alike.
        time_scale: in continuous time, the prior of a log-rate is centred on one jump in this time.
    """

    is_factorised = True

    def __init__(
        self,
        num_states: tuple[int, ...],
        num_clusters: int,
        priors: Priors,
        fixed_initial: tuple,
        allowed: np.ndarray,
        sources: np.ndarray,
        on_first_states: Predictor,
        on_moves: Predictor,
        is_unordered: np.ndarray,
        time_scale: Number | None,
    ) -> None:
        self.num_states = self.latent_states = num_states
        self.num_clusters, self.allowed, exists = num_clusters, allowed, within(num_states)
        first, moves = ("process", "state"), ("process", *_ROW)
        is_open, known = fixed_rows("fixed_initial", exists, fixed_initial, ("process",))
        self.initial = dataclasses.replace(
            dirichlet_block("initial", first, is_open, priors.initial, num_clusters),
            fixed=for_each_cluster(known, num_clusters),
        )
        if on_first_states:
            _check_effects_keep_what_is_fixed(is_open, known)
        staying = is_unordered[:, None, None] & np.eye(allowed.shape[1], dtype=bool)
        self.intercept = self._intercepts(priors, staying, time_scale)
        has_terms = self.intercept.allowed[0]
        self.coupling = self._rows(staying[:, None, None])(
            "coupling",
            ("cluster", "process", "source", "source_state", *_ROW),
            for_each_cluster(sources[..., None, None] & has_terms[:, None, None], num_clusters),
            priors.coupling,
        )
        prior, kind = priors.effect, self._rows(staying)
        self.blocks = (
            self.initial,
            self.intercept,
            self.coupling,
            *effect_block("initial", first, is_open, on_first_states, prior, num_clusters),
            *effect_block("transition", moves, has_terms, on_moves, prior, num_clusters, kind),
        )
        self.has_coefficients = self.intercept.size > 0
        self.has_initial_effects = bool(on_first_states)
        self.is_absorbing = (allowed.sum(2) == 1) & allowed.diagonal(axis1=1, axis2=2)
        self.rules_out_paths = bool(
            allowed.sum() < np.square(num_states).sum() or (exists & ~is_open & (known == 0)).any()
        )

    def _rows(self, staying: np.ndarray) -> Callable[..., Coefficients]:
        """Return the kind of block that holds terms of the moves."""
        return functools.partial(
            Contrast, preferred=staying, reference=np.eye(staying.shape[-1], dtype=bool)
        )

    def _intercepts(
        self, priors: Priors, staying: np.ndarray, time_scale: Number | None
    ) -> Coefficients:
        allowed = for_each_cluster(self.allowed, self.num_clusters)
        return self._rows(staying)("intercept", INTERCEPT_AXES, allowed, priors.intercept)

    def _measure_of_moves(self, logits: np.ndarray) -> np.ndarray:
        return softmax(logits, axis=-1)

    def transition(self, params: AnyParams) -> AdditiveTransition:
        assert isinstance(params, Params)
        return AdditiveTransition(
            jnp.where(self.intercept.allowed, params.intercept, -jnp.inf),
            jnp.where(self.coupling.allowed, params.coupling, 0) if self.coupling.size else None,
            params.transition_effect,
        )

    def permute_states(self, fields: Fields, process: int, order: StateOrders) -> Fields:
        states, moved = slice(order.shape[2]), dict(fields)
        for name, part, axes in (
            ("initial", np.s_[:, :, process, states], (-1,)),
            ("intercept", np.s_[:, :, process, states, states], (-2, -1)),
            ("coupling", np.s_[:, :, process, :, :, states, states], (-2, -1)),
            ("initial_effect", np.s_[:, :, :, process, states], (-1,)),
            ("transition_effect", np.s_[:, :, :, process, states, states], (-2, -1)),
        ):
            if name in fields:
                moved[name] = reordered(fields[name], part, order, *axes)
        coupling, baseline = rebased(moved["coupling"], np.s_[:, :, :, process, states], order, 3)
        return moved | {"coupling": coupling, "intercept": moved["intercept"] + baseline}

    def allows_order(self, process: int, order: Sequence[int]) -> bool:
        order, size = list(order), len(order)
        allowed, first = self.allowed[process], self.initial
        start = np.stack([first.prior_pattern, first.fixed], -1)[0, process]
        keeps_moves = (allowed[np.ix_(order, order)] == allowed[:size, :size]).all()
        return keeps_moves and (start[order] == start[:size]).all()

    def order_changes_prior(self, process: int, order: np.ndarray) -> bool:
        """State 0 is the baseline of the coupling, and a dependent coefficient has no prior of its own."""
        if order[0] and self.coupling.allowed[0, :, process].any():
            return True
        allowed = self.allowed[process, : len(order), : len(order)]
        # A row of two is β and −β, which every prior treats alike.
        dependent = self.intercept.dependent[0, process, : len(order), : len(order)]
        last = dependent & (allowed.sum(1, keepdims=True) > 2)
        is_open = self.initial.allowed[0, process, : len(order)]
        last_first = last_of_row(is_open) & (self.has_initial_effects and is_open.sum() > 2)
        return (last[np.ix_(order, order)] != last).any() or (last_first[order] != last_first).any()

    def first_probabilities(self, fields: Fields, process: int) -> AnyArray:
        return fields["initial"][..., process, : self.num_states[process], None]

    def state_features(self, fields: Fields, process: int) -> list[AnyArray]:
        count = self.num_states[process]
        staying = fields["intercept"][:, :, process, :count, :count].diagonal(axis1=2, axis2=3)
        lasting = nx.namespace(staying).tanh(staying / 3)
        return [self.first_probabilities(fields, process), lasting[..., None]]

    def baselines(self, own: Mapping[str, np.ndarray]) -> list[Baseline]:
        found = []
        for process, count in enumerate(self.num_states):
            allowed = self.intercept.allowed[0, process, :count, :count]
            logits = np.where(allowed, own["intercept"][:, process, :count, :count], -np.inf)
            initial, states = own["initial"][:, process, :count], np.arange(count)[:, None]
            matrix = self._measure_of_moves(logits)
            found.append(Baseline((process,), states, initial, matrix, allowed))
        return found
