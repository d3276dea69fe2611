"""How the hidden states show in the data, and so the evidence on each process.

Three things add to a process's log-evidence: its categorical channels, by a table of symbols with a Dirichlet
prior on each state's row; its measured channels, by their families; and any evidence of the user's own.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from chmm_jax.latent.joint import LOG_ZERO
from chmm_jax.model.blocks import Block, Contrast, for_each_cluster
from chmm_jax.model.constraints import fixed_rows, within
from chmm_jax.model.data import Data
from chmm_jax.model.families.base import EXACT, Angle
from chmm_jax.model.formulas.predictor import Predictor
from chmm_jax.model.measured import Measured
from chmm_jax.model.params import AnyParams, Fields, StateOrders, reordered
from chmm_jax.model.priors import CoefficientPrior, Concentration
from chmm_jax.model.simplex import dirichlet_block
from chmm_jax.numerics import arrays as nx
from chmm_jax.numerics.arrays import AnyArray
from chmm_jax.numerics.linalg import small_product


def _at_results(table: Float[Array, "D K M 1+L"], data: Data) -> Float[Array, "T D K M N"]:
    """Look up the column of each result."""
    channels, width, clusters, _ = table.shape
    grid = nx.positions(channels, 3), nx.positions(width, 2), nx.positions(clusters, 1)
    return nx.lookup(table, *grid, jnp.asarray(data.symbols, jnp.int32)[:, :, None, None] + 1)


def _with_peaks_at_zero(
    logs: Float[Array, "T C K M N"],
) -> tuple[Float[Array, "T C K M N"], Float[Array, " N"]]:
    """Subtract the largest entry over states and clusters. Also return the sum of what was subtracted."""
    peaks = nx.peak(logs.reshape(*logs.shape[:2], -1, logs.shape[4]), 2)
    return logs - peaks[:, :, None, None], peaks.sum((0, 1))


class Emissions:
    """Its blocks are `emission` [M, D, K, L], those of `measured`, and any `accuracy_effect`.

    In the table of symbols, a measured channel has no symbols and is always missing.

    Args:
        num_states: of each process.
        channel_process: the process that each channel reads.
        num_symbols: of each channel; 0 for a measured one.
        fixed: rows (channel, state, symbol, probability) that are known.
        concentration: of the prior.
        on_accuracy, prior: what acts on the categorical channels, and the prior of its effects.
        measured: the channels that hold measurements or counts. There may be none.
    """

    def __init__(
        self,
        num_states: tuple[int, ...],
        channel_process: tuple[int, ...],
        num_symbols: tuple[int, ...],
        fixed: tuple,
        concentration: Concentration,
        num_clusters: int,
        on_accuracy: Predictor,
        prior: CoefficientPrior,
        measured: Measured,
    ) -> None:
        self.processes, self.channel_process = range(len(num_states)), channel_process
        self.measured = measured
        self.has_symbols = any(num_symbols)
        self.has_one_channel_each = channel_process == tuple(self.processes)
        self.is_state = within(num_states)[list(channel_process)]
        exists = self.is_state[:, :, None] & within((*num_symbols, 1))[:-1, None, :]
        allowed, values = fixed_rows("fixed_emission", exists, fixed, ("channel", "state"))
        axes = ("channel", "state", "symbol")
        block = dirichlet_block("emission", axes, allowed, concentration, num_clusters)
        values = for_each_cluster(values, num_clusters)
        self.block = dataclasses.replace(block, fixed=values, has_error_rates=True)
        self.blocks: tuple[Block, ...] = (self.block, *measured.blocks)
        if on_accuracy:
            acts = (
                on_accuracy.acts_on(len(channel_process))[:, :, None, None]
                & self.block.estimated[0]
            )
            effects = Contrast(
                "accuracy_effect",
                ("cluster", "accuracy_term", *axes),
                for_each_cluster(acts, num_clusters),
                prior,
                on_accuracy,
                is_log_odds=np.ones((), bool),
                reference=self.block.dependent[0],
            )
            self.blocks += (effects,)

    def _channels_of(self, process: int) -> list[int]:
        return [channel for channel, read in enumerate(self.channel_process) if read == process]

    def _table(self, params: AnyParams) -> tuple[Float[Array, "D K M 1+L"], Float[Array, "D 1+L"]]:
        """Return the probabilities, and the logarithm of the factor that each column was divided by.

        The first column is for a missing value. The largest entry of each column is one.
        """
        table = jnp.moveaxis(jnp.where(self.is_state[None, :, :, None], params.emission, 0), 0, 2)
        table = jnp.pad(table, ((0, 0), (0, 0), (0, 0), (1, 0)), constant_values=1)
        scale = nx.nonzero(lax.stop_gradient(table).max((1, 2)))
        return table / scale[:, None, None], jnp.log(scale)

    def chances(self, params: AnyParams, data: Data) -> Float[Array, "#T D K L M #N"]:
        """Return the chance of each result, given any covariates. Those that are fixed stay so."""
        table = jnp.moveaxis(jnp.where(self.block.used, params.emission, 0), 0, -1)[None, ..., None]
        if data.accuracy_covariates is None:
            return table
        effect, covariates = params._asdict()["accuracy_effect"], data.accuracy_covariates
        shifts = jnp.einsum("mqdkl,tqn->tdklmn", effect, covariates, precision="highest")
        is_open = self.block.estimated[:1, ..., None, None]
        shares = nx.softmax(jnp.where(is_open, nx.log(table) + shifts, -jnp.inf), 3)
        return jnp.where(
            is_open, nx.total(jnp.where(is_open, table, 0), 3)[:, :, :, None] * shares, table
        )

    def _of_other_symbols(self, params: AnyParams, data: Data) -> Float[Array, "T D K M N"]:
        """Return the log-probabilities of symbols that have covariates or may be uncertain; 0 if missing."""
        symbols, each = (
            jnp.asarray(data.symbols, jnp.int32)[:, :, None],
            nx.positions(self.block.shape[3], 1),
        )
        shown = symbols == each[None, None]
        if data.possible is not None:
            shown |= (jnp.asarray(data.possible)[:, :, None] >> each[None, None]) & 1 == 1
        chances = nx.total(jnp.where(shown[:, :, None, :, None], self.chances(params, data), 0), 3)
        return jnp.where(symbols[:, :, None] < 0, 0, nx.log(chances))

    def _beside_symbols(
        self, params: AnyParams, data: Data, process: int
    ) -> Float[Array, "T K M N"]:
        """Add up a process's log-evidence that no table gives."""
        (steps, _, individuals), (clusters, _, width, _) = data.symbols.shape, self.block.shape
        logs = jnp.zeros((steps, width, clusters, individuals), params.weights.dtype)
        logs = logs if data.log_evidence is None else jnp.asarray(data.log_evidence[:, process])
        read = [
            self.measured.log_evidence(params, data.readings, place)
            for place, channel in enumerate(self.measured.channels)
            if self.channel_process[channel] == process and data.readings is not None
        ]
        if not data.has_plain_symbols:
            of_symbols = self._of_other_symbols(params, data)
            read += [of_symbols[:, channel] for channel in self._channels_of(process)]
        return sum(read, start=logs)

    def _all_beside_symbols(
        self, params: AnyParams, data: Data
    ) -> Float[Array, "T C K M N"] | None:
        if data.is_categorical:
            return None
        return jnp.stack([self._beside_symbols(params, data, c) for c in self.processes], 1)

    def beside_symbols(
        self, params: AnyParams, data: Data, process: Int[Array, ""]
    ) -> Float[Array, "T K M N"] | None:
        """Return one process's log-evidence but that of its symbols, less a constant at each step."""
        if data.is_categorical:
            return None
        each = [lambda c=c: self._beside_symbols(params, data, c) for c in self.processes]
        return _with_peaks_at_zero(lax.switch(process, each)[:, None])[0][:, 0]

    def log_evidence(
        self, params: AnyParams, data: Data
    ) -> tuple[Float[Array, "T C K M N"], Float[Array, " N"]]:
        """Return each process's log-evidence, as a part that is at most zero and the sum of the rest."""
        others = self._all_beside_symbols(params, data)
        if others is not None and not (self.has_symbols and data.has_plain_symbols):
            return _with_peaks_at_zero(others)
        table, log_scale = self._table(params)
        column = jnp.asarray(data.symbols, jnp.int32) + 1
        log_scale = nx.lookup(log_scale, nx.positions(len(table), 1), column).sum((0, 1))
        logs = _at_results(nx.log(table), data)
        if not self.has_one_channel_each:
            blank, by_channel = jnp.zeros_like(logs[:, 0]), nx.slices(logs, 1)
            reads = map(self._channels_of, self.processes)
            logs = jnp.stack([sum((by_channel[d] for d in ds), start=blank) for ds in reads], 1)
        elif others is None:
            return logs, log_scale
        logs, peaks = _with_peaks_at_zero(logs if others is None else logs + others)
        return logs, log_scale + peaks

    def tabulated_evidence(self, params: AnyParams, data: Data) -> Float[Array, "T C K M N"] | None:
        """Return the exponential of the first part of `log_evidence`, if one look-up gives it."""
        is_tabulated = self.has_one_channel_each and data.is_categorical
        return _at_results(self._table(params)[0], data) if is_tabulated else None

    def of_each_process(self, params: AnyParams) -> Callable[[Data], Float[Array, "T C K M N"]]:
        """Return a function from data to all their log-evidence, with `LOG_ZERO` for −inf.

        The symbols count by a matrix product, whose gradient is far faster than that of a look-up.
        """
        logs = jnp.maximum(nx.log(jnp.where(self.block.used, params.emission, 0)), LOG_ZERO)
        reads = np.eye(len(self.processes), dtype=logs.dtype)[list(self.channel_process)]
        table = jnp.einsum("mdkl,dc->ckmdl", logs, reads, precision="highest")
        matrix = table.reshape(-1, math.prod(table.shape[3:]))

        def of_symbols(symbols: Int[AnyArray, "D N"]) -> Float[Array, "C K M N"]:
            shown = jax.nn.one_hot(symbols, logs.shape[3], dtype=logs.dtype, axis=1)
            sums = small_product(matrix, shown.reshape(matrix.shape[1], -1))
            return sums.reshape(*table.shape[:3], -1)

        def log_evidence(data: Data) -> Array:
            others = self._all_beside_symbols(params, data)
            parts = [] if others is None else [nx.floored(others, LOG_ZERO)]
            if (self.has_symbols and data.has_plain_symbols) or not parts:
                parts.append(jnp.stack([of_symbols(x) for x in data.symbols]))
            return sum(parts[1:], parts[0])

        return log_evidence

    def log_units(self, data: Data) -> Float[AnyArray, " N"]:
        """Return what frees each individual's log-likelihood of the channels' units, when added to it."""
        if data.readings is None:
            return np.zeros(len(data.lengths))
        units = np.array([[family.untraced.log_unit] for family in self.measured.families])
        each = ((data.readings.kinds == EXACT).sum(0) * units).sum(0)
        return each if data.case_weights is None else each * data.case_weights

    def draw(
        self,
        rng_key: PRNGKeyArray,
        params: AnyParams,
        data: Data,
        labels: Int[Array, " N"],
        paths: Int[Array, "T C N"],
    ) -> Array:
        """Simulate results [T, D, N]. With measured channels they are floats, less each family's `zero`."""
        states = paths[:, np.array(self.channel_process)]

        def symbols(key: PRNGKeyArray) -> Array:
            _, channels, _, count = self.block.shape
            channel, symbol = nx.positions(channels, 2), nx.positions(count, 1)
            rows = nx.lookup(params.emission, labels, channel, states[:, :, None], symbol)
            if data.accuracy_covariates is not None:
                by_state = nx.pick(self.chances(params, data), labels, axis=4)
                rows = nx.pick(by_state, states[:, :, None], axis=2)
            return nx.categorical(nx.uniforms(key, states.shape, rows.dtype), rows, axis=2)

        if data.readings is None:
            return symbols(rng_key)
        symbol_key, value_key = jax.random.split(rng_key)
        values = self.measured.draw(value_key, params, data.readings, labels, states)
        results = symbols(symbol_key).astype(values.dtype)
        return results.at[:, jnp.array(self.measured.channels)].set(values)

    def count_symbols(
        self, labels: Int[Array, " N"], paths: Int[Array, "T C N"], data: Data
    ) -> Int[Array, "M D K L"]:
        """Count how often each state showed each symbol."""
        states = paths[:, np.array(self.channel_process)]
        channel = nx.positions(self.block.shape[1], 1)
        return nx.tally(self.block.shape, (labels, channel, states, data.symbols), data.observed)

    def permute_states(self, fields: Fields, process: int, order: StateOrders) -> Fields:
        """Renumber one process's states."""
        own, moved = (np.array(self._channels_of(process), int), slice(order.shape[2])), {}
        for block in filter(lambda x: "state" in x.axes and x.name in fields, self.blocks):
            axis = block.axes.index("state")
            moved[block.name] = reordered(
                fields[block.name], (slice(None),) * axis + own, order, axis + 1
            )
        return fields | moved

    def order_changes_prior(self, process: int, order: np.ndarray) -> bool:
        """An order that keeps `priors_by_state` changes no prior of the emissions."""
        return False

    def priors_by_state(self, channels: Sequence[int]) -> Float[np.ndarray, "K ..."]:
        """Describe each state's priors and constraints. States with equal rows can change places."""
        rows = np.stack([self.block.prior_pattern, self.block.fixed])
        return np.moveaxis(rows[:, 0, list(channels)], 2, 0)

    def profiles(self, fields: Fields, channels: Sequence[int]) -> Float[AnyArray, "... M K F"]:
        """Describe what each state shows in these channels, as features that are at most about one."""
        measured = [d for d in channels if d in self.measured.channels]
        parts = [self.measured.profile(fields, d) for d in measured]
        rows = fields["emission"][..., np.array(channels), :, :].swapaxes(-3, -2)
        rows = rows.reshape(*rows.shape[:-2], len(channels) * rows.shape[-1])
        return nx.namespace(rows).concatenate([*parts, rows], axis=-1)

    def heights(self, channels: Sequence[int]) -> Float[np.ndarray, " F"]:
        """Return the weights that turn a profile into one number, by which states are put in order.

        That is the location in the first measured channel, or else the sum of the channels' mean symbols.
        """
        pairs = zip(self.measured.channels, self.measured.families, strict=True)
        priors = [
            x for channel, family in pairs if channel in channels for x in family.priors.values()
        ]
        count = sum(1 + isinstance(prior, Angle) for prior in priors)
        by_symbol = np.tile(np.arange(self.block.shape[3]), len(channels))
        return np.eye(1, count + len(by_symbol))[0] if count else by_symbol
