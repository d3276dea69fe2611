"""A panel: coded observations, with the names that the user knows them by."""

import dataclasses
from typing import Any

import numpy as np

from chmm_jax.errors import InputError, check_shape
from chmm_jax.model.data import Data, prepare
from chmm_jax.model.structure import BaseModel, check_model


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

    def __post_init__(self) -> None:
        shape = (len(self.ids), len(self.times), len(self.channels))
        check_shape("observations", self.observations, shape, "individual, step, channel")

    @property
    def num_symbols(self) -> tuple[int, ...]:
        """The number of levels of each channel."""
        return tuple(map(len, self.levels))

    def data(self, model: BaseModel) -> Data:
        """Check the panel against `model`, and lay it out for the samplers."""
        return prepare(model, self.observations)

    def process_names(self, model: BaseModel) -> tuple[str, ...]:
        """Name each process after the channel that reads it."""
        return self.channels

    def __repr__(self) -> str:
        size = f"{len(self.ids):,} individuals, {len(self.times):,} steps"
        return f"Panel({size}, channels {', '.join(self.channels)})"


def as_panel(data: Any, model: BaseModel) -> Panel:
    """Check a panel against `model`, or give plain observations numbers for names."""
    check_model(model)
    if isinstance(data, Panel):
        if data.num_symbols != model.num_symbols:
            raise InputError(
                f"The panel's channels {', '.join(data.channels)} have {data.num_symbols} levels, "
                f"but the model's num_symbols is {model.num_symbols}. "
                "Pass num_symbols=panel.num_symbols to the model."
            )
        return data
    if hasattr(data, "columns") or isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError(
            f"data is a {type(data).__name__}. Read it with read_panel first, or pass an array "
            "(individual, step, channel)."
        )
    observations = np.moveaxis(np.asarray(prepare(model, data).symbols), -1, 0)
    individuals, steps, channels = observations.shape
    return Panel(
        observations,
        ids=_numbered(individuals),
        channels=_numbered(channels),
        levels=tuple(map(_numbered, model.num_symbols)),
        times=np.arange(steps, dtype=float),
    )


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
