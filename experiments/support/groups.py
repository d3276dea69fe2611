"""Groups of individuals that are fitted apart, padded to one shape so that they share a `vmap`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

import chmm_jax as cj


def padded(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays [N, T, D]. The shorter get individuals without data, who change no posterior."""
    result = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), -1, np.int8)
    for rows, part in zip(result, parts, strict=True):
        rows[: len(part)] = part
    return result


@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups of one study. `parts` holds each one's observations [N, T, D] by name."""

    study: str
    parts: dict[str, np.ndarray]
    num_states: tuple[int, ...]
    channels: tuple[str, ...]
    times: np.ndarray
    time_unit: str

    @classmethod
    def of(cls, study: str, panel: cj.Panel, unit: str, parts: dict[str, np.ndarray]) -> "Groups":
        """Describe parts of `panel`. Each channel reads a process with a state for each level."""
        return cls(study, parts, panel.num_symbols, panel.channels, panel.times, unit)

    @property
    def names(self) -> list[str]:
        return list(self.parts)

    @property
    def titles(self) -> list[str]:
        """The names for tables and figures, which say whether the data are simulated."""
        return [f"{name} ({self.study})" for name in self.parts]

    @property
    def observations(self) -> np.ndarray:
        """[group, N, T, D]."""
        return padded(list(self.parts.values()))

    def only(self, names: Sequence[str]) -> "Groups":
        """Keep the groups that are among `names`."""
        return dataclasses.replace(self, parts={n: x for n, x in self.parts.items() if n in names})

    def first(self, count: int | None) -> "Groups":
        """Keep at most `count` individuals of each group."""
        return dataclasses.replace(self, parts={n: x[:count] for n, x in self.parts.items()})
