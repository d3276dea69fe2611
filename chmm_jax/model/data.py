"""The data as the likelihood and the sweep read them, with individuals on the last axis.

Step 0 is each individual's entry. Three masks say what counts. A result is `observed` if it is not missing.
A step is `at_risk` if it lies within its individual's series, so that the hidden states move there, seen or
not. An individual is `included` unless it only fills up a tile or a device, or is held out of a fit.
"""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from chmm_jax.latent.markov import continues
from chmm_jax.model.timeline import at_steps
from chmm_jax.numerics import devices, underflow
from chmm_jax.numerics.arrays import AnyArray, Values, namespace, positions

_MOST_PLAIN_TERMS = 2**18


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Readings:
    """The results of the V measured channels.

    Attributes:
        values: less their family's `zero`, and 0 where missing.
        kinds: −1 for missing, or else a kind from `families.base`.
        covariates: those that shift the locations, centred; or None.
        is_censored: for each channel, whether any of its values is only a limit.
        sizes: each reading's number of trials, if a family reads that from a column; or None.
    """

    values: Float[AnyArray, "T V N"]
    kinds: Int[AnyArray, "T V N"]
    covariates: Float[AnyArray, "T Q N"] | None
    is_censored: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    sizes: Float[AnyArray, "T V N"] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Data:
    """The arrays are NumPy's until they pass into a jitted function.

    Attributes:
        symbols: the categorical results; −1 where missing, and throughout a measured channel.
        lengths: the number of steps at which each individual is at risk.
        membership_covariates, initial_covariates, transition_covariates: centred, or None.
        labels: each individual's known cluster or −1, or None.
        axis_name: the axis of a `jax.shard_map` along which other devices hold more individuals.
        is_invalid: for traced data, whether each individual had a symbol or a label out of range.
        is_left_out: the individuals that count for nothing, or None if all count.
        may_underflow: whether passes in scaled probabilities must be checked; see `numerics.underflow`.
        readings: the measurements and counts, or None.
        log_evidence: the user's own, or None.
        gaps: in continuous time, the time from each step to the next; or None.
        outcomes: what became of each individual before the next step, as in `latent.hazards`; or None. A
            series then has a last step for its end.
        ending_covariates: centred, or None.
        exposures: on a grid, the share of each move for which the individual was at risk; or None if nobody's
            end lies between two steps.
        places: for each step of the data as they were given, the step that it is here, or −1 before entry.
            None if they are the same. They differ after a late entry, and where knots were added.
        accuracy_covariates: those that act on the categorical channels, or None.
        possible: for an uncertain result, a bit for each symbol that it may be, and else zero; or None.
            `symbols` then holds the first of them.
        case_weights: what each individual's log-likelihood is multiplied by, or None.
        levels: each individual's level for each random effect, or −1 if the model does not know it. The
            covariates of those effects then still lack them; see `model.random_effects`.
        unknown_effects: the random effects that `likelihood.integrated` integrates over.
        jumps: for each process and gap, −1 if it may jump at any time, 0 if it is known not to, and 1 if it
            is known to jump at the very end; or None.
    """

    symbols: Int[AnyArray, "T D N"]
    lengths: Int[AnyArray, " N"]
    membership_covariates: Float[AnyArray, "Q N"] | None = None
    initial_covariates: Float[AnyArray, "Q N"] | None = None
    transition_covariates: Float[AnyArray, "T Q N"] | None = None
    labels: Int[AnyArray, " N"] | None = None
    axis_name: str | None = dataclasses.field(default=None, metadata={"static": True})
    is_invalid: Bool[AnyArray, " N"] | None = None
    is_left_out: Bool[AnyArray, " N"] | None = None
    may_underflow: underflow.Check = dataclasses.field(default=True, metadata={"static": True})
    readings: Readings | None = None
    log_evidence: Float[AnyArray, "T C K M N"] | None = None
    gaps: Float[AnyArray, "T N"] | None = None
    outcomes: Int[AnyArray, "T N"] | None = None
    ending_covariates: Float[AnyArray, "T Q N"] | None = None
    exposures: Float[AnyArray, "T N"] | None = None
    places: Int[AnyArray, "given N"] | None = None
    accuracy_covariates: Float[AnyArray, "T Q N"] | None = None
    possible: Int[AnyArray, "T D N"] | None = None
    case_weights: Float[AnyArray, " N"] | None = None
    levels: Int[AnyArray, "R N"] | None = None
    unknown_effects: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    jumps: Int[AnyArray, "T C N"] | None = None

    def covariates_of(self, role: str) -> Float[AnyArray, "*T Q N"] | None:
        if role == "emission":
            return None if self.readings is None else self.readings.covariates
        return getattr(self, f"{role}_covariates")

    def with_covariates(self, by_role: Mapping[str, AnyArray]) -> "Data":
        """Return the data with other covariates for some roles."""
        changes: dict[str, PyTree] = {f"{role}_covariates": x for role, x in by_role.items()}
        if self.readings is not None and "emission" in by_role:
            own = changes.pop("emission_covariates")
            changes["readings"] = dataclasses.replace(self.readings, covariates=own)
        return dataclasses.replace(self, **changes)

    @property
    def has_plain_symbols(self) -> bool:
        """Whether each symbol's chance is one entry of a table."""
        return self.accuracy_covariates is None and self.possible is None

    @property
    def is_categorical(self) -> bool:
        """Whether `symbols` are all the evidence that there is."""
        return self.readings is None and self.log_evidence is None and self.has_plain_symbols

    @property
    def has_plain_moves(self) -> bool:
        """Whether the steps are those of a grid, and no ending depends on the states."""
        return self.gaps is None and self.outcomes is None

    @property
    def results(self) -> dict[str, PyTree]:
        """The fields that hold evidence on the processes. All their arrays have the steps first."""
        return {
            "symbols": self.symbols,
            "readings": self.readings,
            "log_evidence": self.log_evidence,
            "accuracy_covariates": self.accuracy_covariates,
            "possible": self.possible,
        }

    @property
    def has_results(self) -> Bool[AnyArray, "T N"]:
        """Whether any channel was observed at a step."""
        codes = [self.symbols] if self.readings is None else [self.symbols, self.readings.kinds]
        return namespace(*codes).concatenate(codes, axis=1).max(1) >= 0

    @property
    def observed(self) -> Bool[AnyArray, "T D N"]:
        return self.symbols >= 0

    @property
    def at_risk(self) -> Bool[Array, "T N"]:
        return jnp.asarray(self.lengths)[None] > positions(len(self.symbols), 1)

    @property
    def gaps_at_risk(self) -> Float[AnyArray, "T N"] | None:
        """The `gaps`, except that no time passes after an end of follow-up."""
        if self.gaps is None or self.outcomes is None:
            return self.gaps
        return jnp.where(continues(self.at_risk), self.gaps, 0)

    @property
    def included(self) -> Bool[AnyArray, " N"]:
        return np.ones(len(self.lengths), bool) if self.is_left_out is None else ~self.is_left_out

    @property
    def is_large(self) -> bool:
        """Whether a sum of log-probabilities over all these data is too coarse in float32."""
        return self.symbols.size * devices.count(self.axis_name) > _MOST_PLAIN_TERMS

    @property
    def num_given_steps(self) -> int:
        return len(self.symbols if self.places is None else self.places)

    def at_given_steps(self, array: Values, blank: float) -> Values:
        """Take an array [N, T, ...] to the steps of the data as they were given; `blank` before entry."""
        return array if self.places is None else at_steps(array, self.places.T, blank)

    def median_follow_up(self) -> float:
        """Return the median time of the series that last at all; on a grid in steps, and 1 if none does."""
        is_move = np.arange(1, len(self.symbols) + 1)[:, None] < self.lengths
        durations = next((x for x in (self.gaps, self.exposures) if x is not None), 1)
        spans = (is_move * durations).sum(0, dtype=float)
        return float(np.median(spans[spans > 0])) if spans.any() else 1.0

    def while_followed(self, paths: Int[Array, "T C N"]) -> Int[Array, "T C N"]:
        """Put −1 in place of the states at a cause and after any end of follow-up."""
        if self.outcomes is None:
            return paths
        is_last = jnp.roll(self.outcomes, 1, axis=0) > 0
        return jnp.where((self.at_risk & ~is_last)[:, None], paths, -1)

    def checked_only_if(self, may_underflow: underflow.Check) -> "Data":
        """Return the data with the check of underflow on or off. Real-valued evidence always needs it."""
        return dataclasses.replace(self, may_underflow=may_underflow or not self.is_categorical)

    @property
    def marked(self) -> "Data":
        """The data, with NaN for the result of any pass that may have underflowed."""
        return dataclasses.replace(self, may_underflow=self.may_underflow and "marked")

    def take(self, individuals: Int[AnyArray, "..."]) -> "Data":
        """Return the data of some individuals."""
        return jax.tree.map(lambda leaf: leaf[..., individuals], self)

    def distinct(self) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " N"]]:
        """Return the first of each set of identical individuals, and the set of each individual."""
        leaves = jax.tree.leaves(dataclasses.replace(self, places=None))
        columns = [leaf.reshape(-1, leaf.shape[-1]).T for leaf in leaves]
        rows = np.concatenate([np.ascontiguousarray(x).view(np.uint8) for x in columns], axis=1)
        _, first, which = np.unique(
            rows.view(f"V{rows.shape[1]}"), return_index=True, return_inverse=True
        )
        return first, which.ravel()

    def at_steps(self, steps: Int[AnyArray, " t"]) -> "Data":
        """Return the data with the results and outcomes of these steps alone. A step of −1 has none."""

        def taken(array: AnyArray, blank: int) -> AnyArray:
            xp = namespace(array, steps)
            return xp.where((steps < 0)[:, None, None], blank, xp.asarray(array)[steps])

        readings = self.readings and dataclasses.replace(
            jax.tree.map(lambda x: taken(x, 0), self.readings), kinds=taken(self.readings.kinds, -1)
        )
        covariates, possible = jax.tree.map(
            lambda x: taken(x, 0), (self.accuracy_covariates, self.possible)
        )
        data = dataclasses.replace(
            self,
            symbols=taken(self.symbols, -1),
            readings=readings,
            accuracy_covariates=covariates,
            possible=possible,
        )
        if self.outcomes is None:
            return data
        return dataclasses.replace(
            data,
            outcomes=taken(self.outcomes[:, None], -1)[:, 0],
            exposures=None if self.exposures is None else taken(self.exposures[:, None], 1)[:, 0],
            ending_covariates=jax.tree.map(lambda x: taken(x, 0), self.ending_covariates),
        )

    def leave_out(self, individuals: Bool[AnyArray, " N"] | None) -> "Data":
        """Return the data without the individuals in a mask, if one is given. No shape changes.

        They are then never observed and never at risk, and have no known label.
        """
        if individuals is None:
            return self
        xp = namespace(individuals)
        cells, own = individuals[None, None], self.log_evidence
        return dataclasses.replace(
            self,
            symbols=xp.where(cells, -1, self.symbols),
            readings=self.readings
            and dataclasses.replace(self.readings, kinds=xp.where(cells, -1, self.readings.kinds)),
            log_evidence=None if own is None else xp.where(cells[None, None], 0, own),
            lengths=xp.where(individuals, 0, self.lengths),
            outcomes=None if self.outcomes is None else xp.where(cells[0], -1, self.outcomes),
            exposures=None if self.exposures is None else xp.where(cells[0], 1, self.exposures),
            labels=None if self.labels is None else xp.where(individuals, -1, self.labels),
            is_left_out=individuals | ~self.included,
        )

    def padded(self, num_devices: int, axis_name: str) -> "Data":
        """Return the data for these devices, filled up with left-out copies so that they divide evenly."""
        count = len(self.lengths)
        places = np.arange(count + -count % num_devices)
        filled = self.take(places % count).leave_out(places >= count)
        return dataclasses.replace(filled, axis_name=axis_name)
