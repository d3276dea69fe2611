"""A panel: coded observations, with the names that the user knows them by."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from chmm_jax.errors import InputError, check_shape
from chmm_jax.model.data import Data, check_observations, prepare, symbol_type
from chmm_jax.model.structure import ROLES, BaseModel, check_model


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """A table of individuals, visits and results on a regular time grid.

    Attributes:
        observations: integers [individual, step, channel], −1 for missing.
        ids: the name of each individual.
        channels: the name of each channel.
        levels: for each channel, the name of each symbol. The first is the baseline.
        times: [step], the time of each step in the table's units; for dates, days since step 0.
        notes: what reading did to the data, in plain words.
        source: the options that read the table, so that it can be read again.
        covariates: by name, arrays [individual] or [individual, step] of numbers or strings.
        processes: the name of each process, if the table has a row for each.
        channel_process: in that case, the process that each channel reads.
        labels: [individual], each one's known cluster or −1.
        warnings: what reading had to guess, each with the option that settles it.
    """

    observations: np.ndarray
    ids: tuple[str, ...]
    channels: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    times: np.ndarray
    notes: tuple[str, ...] = ()
    source: dict[str, Any] = dataclasses.field(default_factory=dict)
    covariates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    processes: tuple[str, ...] | None = None
    channel_process: tuple[int, ...] | None = None
    labels: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        shape = (len(self.ids), len(self.times), len(self.channels))
        check_shape("observations", self.observations, shape, "individual, step, channel")

    @property
    def num_symbols(self) -> tuple[int, ...]:
        """The number of levels of each channel."""
        return tuple(map(len, self.levels))

    @property
    def step(self) -> float:
        """The time from one step to the next."""
        return float(
            self.source.get("step") or (self.times[1] - self.times[0] if len(self.times) > 1 else 1)
        )

    def categories(self, name: str) -> list[str]:
        """Return the categories that a covariate shows, in their declared order or else sorted."""
        shown = np.unique(self.covariates[name].astype(str)).tolist()
        declared = self.source["categories"][name] if name in self.source.get("ordered", ()) else []
        return [x for x in declared if x in shown] if set(shown) <= set(declared) else shown

    def data(self, model: BaseModel) -> Data:
        """Check the panel against `model`, and lay it out for the samplers."""
        covariates = self.covariates if any(map(model.covariates, ROLES)) else None
        return prepare(model, self.observations, covariates, self.labels)

    def process_names(self, model: BaseModel) -> tuple[str, ...]:
        """Name each process as the table does, or else after the channels that read it."""
        count = len(model.num_states)
        if self.processes is not None and len(self.processes) == count:
            return self.processes
        if self.channels == _numbered(len(self.channels)):
            return _numbered(count)
        return tuple(
            "+".join(self.channels[d] for d in model.channels_of(c)) or f"process {c}"
            for c in range(count)
        )

    def state_names(self, model: BaseModel) -> list[tuple[str, ...]]:
        """Name each process's states after the levels of its channels, where those agree with them."""
        names = []
        for process, count in enumerate(model.num_states):
            levels = {self.levels[channel] for channel in model.channels_of(process)}
            names.append(levels.pop() if [len(x) for x in levels] == [count] else _numbered(count))
        return names

    def __repr__(self) -> str:
        size = f"{len(self.ids):,} individuals, {len(self.times):,} steps"
        return f"Panel({size}, channels {', '.join(self.channels)})"


def as_panel(
    data: Any, model: BaseModel, covariates: Mapping[str, Any] | None = None, labels: Any = None
) -> Panel:
    """Check a panel against `model`, or give plain observations numbers for names.

    `covariates` join the panel's own. `labels` is an array [N], or a mapping from ids to clusters.
    """
    check_model(model)
    panel = data if isinstance(data, Panel) else _unnamed(data, model)
    if panel.num_symbols != model.num_symbols:
        raise InputError(
            f"The panel's channels {', '.join(panel.channels)} have {panel.num_symbols} levels, "
            f"but the model's num_symbols is {model.num_symbols}. "
            "Pass num_symbols=panel.num_symbols to the model."
        )
    given = (
        {} if covariates is None else {name: np.asarray(covariates[name]) for name in covariates}
    )
    if unused := set(given) - {c.name for role in ROLES for c in model.covariates(role)}:
        raise InputError(
            f"The model does not use the covariates {', '.join(sorted(unused))}. Name them in its "
            "membership_covariates, initial_covariates or transition_covariates."
        )
    given = {name: x if x.dtype.kind in "fiub" else x.astype(str) for name, x in given.items()}
    if isinstance(labels, Mapping):
        known = {str(name): cluster for name, cluster in labels.items()}
        if strangers := set(known) - set(panel.ids):
            raise InputError(
                f"labels names {min(strangers)!r}, who is not in the data. Check the id."
            )
        labels = [known.get(name, -1) for name in panel.ids]
    labels = panel.labels if labels is None else np.asarray(labels)
    return dataclasses.replace(panel, covariates=panel.covariates | given, labels=labels)


def _unnamed(data: Any, model: BaseModel) -> Panel:
    if hasattr(data, "columns") or isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError(
            f"data is a {type(data).__name__}. Read it with read_panel first, or pass an array "
            "(individual, step, channel)."
        )
    check_observations(model, observations := np.asarray(data))
    individuals, steps, channels = observations.shape
    return Panel(
        observations.astype(symbol_type(model)),
        ids=_numbered(individuals),
        channels=_numbered(channels),
        levels=tuple(map(_numbered, model.num_symbols)),
        times=np.arange(steps, dtype=float),
    )


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
