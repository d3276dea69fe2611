"""The moves that lead from one peak into the slopes of another.

The modes of these models differ in recognisable ways: a cluster is spent on another subgroup, a
process divides the clusters differently, or a state is spent on another purpose. Each move makes one
such change to a copy of the parameters, roughly, and leaves the rest to the climb that follows.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chmm_jax.model import symmetry
from chmm_jax.model.families.base import SLOTS
from chmm_jax.model.params import AnyParams, Fields
from chmm_jax.model.simplex import Simplex
from chmm_jax.model.structure import BaseModel


class Hop(NamedTuple):
    """A move, and what it acts on: a cluster, another cluster, a process and two of its states."""

    move: Callable[["Draft"], None]
    cluster: int = 0
    other: int = 0
    process: int = 0
    states: tuple[int, ...] = ()


class Draft:
    """A copy of the parameters that a hop changes in place. `fresh` holds what it may draw anew."""

    def __init__(
        self,
        model: BaseModel,
        rng: np.random.Generator,
        hop: Hop,
        params: AnyParams,
        fresh: AnyParams,
    ) -> None:
        self.model, self.rng, self.fresh = model, rng, fresh._asdict()
        self.fields = {name: np.array(getattr(params, name)) for name in model.blocks}
        _, self.cluster, self.other, self.process, self.states = hop

    def parts(self, whole: bool) -> list[tuple[str, tuple]]:
        """Index, behind the cluster axis, all that belongs to a cluster or else to the process."""
        wanted = {
            "process": self.process,
            "source": self.process,
            "channel": self.model.channels_of(self.process),
        }
        parts: list[tuple[str, tuple]] = []
        for name, block in self.model.blocks.items():
            if name in ("weights", "random_effect"):
                continue
            if whole or "joint_state" in block.axes[1]:
                parts.append((name, ()))
                continue
            for place, axis in enumerate(block.axes[1:]):
                if axis in wanted:
                    parts.append((name, (*(slice(None),) * place, wanted[axis])))
        return parts

    def pull(self, cluster: int, source: dict, origin: int, share: float, whole: bool) -> None:
        """Move a cluster, or its process, by `share` of the way to a cluster of `source`."""
        for name, index in self.parts(whole):
            own = self.fields[name][cluster : cluster + 1]
            index = (slice(None), *index)
            own[index] += share * (source[name][origin : origin + 1][index] - own[index])


def redraw_process(draft: Draft) -> None:
    """Start one process of one cluster afresh."""
    draft.pull(draft.cluster, draft.fresh, draft.cluster, 1, whole=False)


def redraw_cluster(draft: Draft) -> None:
    """Start one cluster afresh."""
    draft.pull(draft.cluster, draft.fresh, draft.cluster, 1, whole=True)
    weights = draft.fields["weights"]
    weights += (weights.mean() - weights) / 2


def split_state(draft: Draft) -> None:
    """Start a process afresh, with one state showing what another shows."""
    redraw_process(draft)
    reused, original = draft.states
    channels = draft.model.channels_of(draft.process)
    cluster = 0 if draft.model.clusters_share_states else draft.cluster
    for name in filter(draft.fields.__contains__, ("emission", *SLOTS)):
        values = draft.fields[name][cluster]
        values[channels, reused] = values[channels, original]


def swap_states(draft: Draft) -> None:
    """Exchange the roles of two states."""
    order, pair = np.arange(draft.model.num_states[draft.process]), list(draft.states)
    order[pair] = order[pair[::-1]]
    chosen = (
        slice(None)
        if draft.model.clusters_share_states
        else slice(draft.cluster, draft.cluster + 1)
    )
    view: Fields = {name: values[None, chosen] for name, values in draft.fields.items()}
    swapped = symmetry.permute_states(draft.model, view, draft.process, order[None, None])
    for name, values in swapped.items():
        draft.fields[name][chosen] = values[0]
    draft.pull(draft.cluster, draft.fresh, draft.cluster, 0.2, whole=False)


def shake_coupling(draft: Draft) -> None:
    """Throw one process's coupling far from zero, where the horseshoe may have been holding it."""
    coupling = draft.fields["coupling"][draft.cluster, draft.process]
    allowed = draft.model.blocks["coupling"].allowed[0, draft.process]
    coupling += 2 * draft.rng.normal(size=coupling.shape) * allowed


def loosen(draft: Draft) -> None:
    """Take every cluster part of the way to a fresh start."""
    share = draft.rng.uniform(0.15, 0.6)
    for cluster in range(draft.model.num_clusters):
        draft.pull(cluster, draft.fresh, cluster, share, whole=True)


def copy_process(draft: Draft) -> None:
    """Give one cluster the process of another."""
    draft.pull(draft.cluster, draft.fields, draft.other, 1, whole=False)


def exchange_process(draft: Draft) -> None:
    """Let two clusters exchange a process."""
    before = {name: values.copy() for name, values in draft.fields.items()}
    draft.pull(draft.cluster, before, draft.other, 1, whole=False)
    draft.pull(draft.other, before, draft.cluster, 1, whole=False)


def blend_clusters(draft: Draft) -> None:
    """Take one cluster part of the way to another."""
    draft.pull(draft.cluster, draft.fields, draft.other, draft.rng.uniform(0.3, 0.8), whole=True)


def split_cluster(draft: Draft) -> None:
    """Give up one cluster, and use it to split another in two, on one process or on all."""
    draft.pull(draft.cluster, draft.fields, draft.other, 1, whole=True)
    whole = draft.rng.random() < 0.5
    for cluster in (draft.cluster, draft.other):
        draft.pull(
            cluster, draft.fresh, cluster, draft.rng.uniform(0.1, 0.5 if whole else 1), whole
        )
    pair = [draft.cluster, draft.other]
    draft.fields["weights"][pair] = draft.fields["weights"][pair].mean()


def hops_of(model: BaseModel) -> list[Hop]:
    """List every move that makes sense in `model`, with everything that it can act on."""
    clusters, processes = range(model.num_clusters), range(len(model.num_states))
    hops = [Hop(loosen), Hop(loosen)]
    for cluster, process in itertools.product(clusters, processes):
        hops.append(Hop(redraw_process, cluster, process=process))
        if "coupling" in model.blocks and model.blocks["coupling"].allowed[0, process].any():
            hops.append(Hop(shake_coupling, cluster, process=process))
        for i, j in itertools.permutations(range(model.num_states[process]), 2):
            hops.append(Hop(split_state, cluster, process=process, states=(i, j)))
            if i < j:
                hops.append(Hop(swap_states, cluster, process=process, states=(i, j)))
    for cluster, other in itertools.permutations(clusters, 2):
        hops += [Hop(move, cluster, other) for move in (redraw_cluster, blend_clusters)]
        for process in processes:
            hops += [Hop(move, cluster, other, process) for move in (copy_process, split_cluster)]
            if cluster < other and len(processes) > 1:
                hops.append(Hop(exchange_process, cluster, other, process))
    return hops


def after(
    hop: Hop, model: BaseModel, rng: np.random.Generator, params: AnyParams, fresh: AnyParams
) -> AnyParams:
    """Return `params` after `hop`. `fresh` are scattered parameters."""
    hop.move(draft := Draft(model, rng, hop, params, fresh))
    for name, block in model.blocks.items():
        if isinstance(block, Simplex):  # A probability that has reached zero could not rise again.
            draft.fields[name] += 0.005 * (getattr(fresh, name) - draft.fields[name])
    return model.params_of(draft.fields)


def with_equal_clusters(model: BaseModel, params: AnyParams) -> AnyParams:
    """Make every cluster a copy of the first. A climb then fits one cluster, since none differs."""
    copies = {
        name: np.repeat(getattr(params, name)[:1], model.num_clusters, 0) for name in model.blocks
    }
    return model.params_of(copies)


def emptied(model: BaseModel, params: AnyParams, typical: AnyParams, cluster: int) -> AnyParams:
    """Give a cluster nearly no weight, and the `typical` values of the prior."""
    fields = {name: np.array(getattr(params, name)) for name in model.blocks}
    for name, values in fields.items():
        is_shared = model.blocks[name].is_shared[cluster]
        values[cluster] = np.where(is_shared, values[cluster], getattr(typical, name)[cluster])
    fields["weights"][cluster] = 1e-4
    return model.params_of(fields)
