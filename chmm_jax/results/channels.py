"""What is reported of each kind of channel. `of` gives a model's channels, and callers loop over them."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from chmm_jax.model.families.base import Angle, DegreesOfFreedom, Family, Parameter
from chmm_jax.model.structure import BaseModel
from chmm_jax.panel import bins
from chmm_jax.panel.panel import Panel
from chmm_jax.posterior.jackknife import ANY, POSITIVE, SHARE, Range
from chmm_jax.posterior.population import Course
from chmm_jax.results import terms, wording
from chmm_jax.results.intervals import Row
from chmm_jax.results.wording import joined, percent, quoted


@dataclasses.dataclass(frozen=True)
class Channel(abc.ABC):
    """The channel `index` of a model and its panel."""

    model: BaseModel
    panel: Panel
    index: int

    @property
    def name(self) -> str:
        return self.panel.channels[self.index]

    @property
    def levels(self) -> tuple[str, ...]:
        return self.panel.levels[self.index]

    @property
    @abc.abstractmethod
    def distribution(self) -> str:
        """The name of its distribution within a state."""

    @property
    @abc.abstractmethod
    def contrasted(self) -> tuple[str, ...]:
        """The levels on which the arms of a trial are compared; "" stands for the mean."""

    @abc.abstractmethod
    def quantities(self, own: Mapping[str, np.ndarray], states: tuple[str, ...]) -> Iterator[Row]:
        """Yield how it shows the states, from one cluster's draws."""

    @abc.abstractmethod
    def expected(self, course: Course, cluster: int) -> Iterator[Row]:
        """Yield its mean, or the share of each level, at each time and draw."""

    @abc.abstractmethod
    def observed(self, grid: Panel) -> Iterator[tuple[dict[str, str], Float[np.ndarray, "N time"]]]:
        """Yield the labels of `expected`, each with everyone's own values; NaN where they are missing."""

    @abc.abstractmethod
    def overview(self) -> str:
        """Describe its results in the data."""

    def assumptions(self) -> Iterator[str]:
        """Yield what the model assumes of it alone."""
        yield from ()

    def priors(self) -> Iterator[str]:
        """Yield a sentence on any priors that are its own."""
        yield from ()


class Ordinal(Channel):
    """Levels of which the first is the baseline."""

    @property
    def distribution(self) -> str:
        return "categorical"

    @property
    def contrasted(self) -> tuple[str, ...]:
        """Of more than two levels, the first stands for all the others."""
        return self.levels[1:] if len(self.levels) == 2 else self.levels[:1]

    def quantities(self, own: Mapping[str, np.ndarray], states: tuple[str, ...]) -> Iterator[Row]:
        baseline = own["emission"][:, self.index, :, 0]
        yield Row({"quantity": "specificity", "state": states[0]}, baseline[:, 0], SHARE)
        for k, state in enumerate(states[1:], 1):
            yield Row({"quantity": "sensitivity", "state": state}, 1 - baseline[:, k], SHARE)
        yield from self._effects(own, states)

    def _effects(self, own: Mapping[str, np.ndarray], states: tuple[str, ...]) -> Iterator[Row]:
        """The odds of each result are against the one that the prior expects in that state."""
        for q, term, column in terms.estimated(self.model, "accuracy", self.index):
            block = self.model.blocks["accuracy_effect"]
            for k, symbol in np.argwhere((block.allowed & ~block.dependent)[0, q, self.index]):
                where = {"state": states[k], "result": self.levels[symbol], "term": term}
                values = own["accuracy_effect"][:, q, self.index, k, symbol]
                yield terms.row(column, {"quantity": "accuracy_odds_ratio", **where}, values)

    def _labels(self, level: str) -> dict[str, str]:
        return {"quantity": "share", "channel": self.name, "level": level}

    def expected(self, course: Course, cluster: int) -> Iterator[Row]:
        for symbol, level in enumerate(self.levels):
            yield Row(
                self._labels(level), course.shares[:, cluster, :, self.index, symbol].T, SHARE
            )

    def observed(self, grid: Panel) -> Iterator[tuple[dict[str, str], np.ndarray]]:
        symbols = bins.made_certain(grid).observations[..., self.index]
        for symbol, level in enumerate(self.levels):
            yield self._labels(level), np.where(symbols >= 0, symbols == symbol, np.nan)

    def overview(self) -> str:
        counts = self.panel.result_counts(self.index)
        return "; ".join(
            f"{quoted(level)}: {count:,} ({percent(count / max(sum(counts.values()), 1))})"
            for level, count in counts.items()
        )


class Nominal(Ordinal):
    """Levels with no order."""

    @property
    def contrasted(self) -> tuple[str, ...]:
        return self.levels[1:] if len(self.levels) == 2 else self.levels

    def quantities(self, own: Mapping[str, np.ndarray], states: tuple[str, ...]) -> Iterator[Row]:
        process = self.model.channel_process[self.index]
        if self.levels == self.panel.state_names(self.model)[process]:
            for k, state in enumerate(states):
                right = own["emission"][:, self.index, k, k]
                yield Row({"quantity": "accuracy", "state": state}, right, SHARE)
        yield from self._effects(own, states)


class Measured(Channel):
    """Measurements or counts, which have a family."""

    @property
    def family(self) -> Family:
        family = self.model.channel_families[self.index]
        assert family is not None
        return family

    @property
    def distribution(self) -> str:
        return self.family.name

    @property
    def contrasted(self) -> tuple[str, ...]:
        return ("",)

    @property
    def typical(self) -> str:
        """The quantity that is a state's typical reading, such as "state_mean"."""
        parameters = dict.fromkeys(self.family.priors, np.ones(1))
        return f"state_{next(iter(self.family.quantities(**parameters)))}"

    def quantities(self, own: Mapping[str, np.ndarray], states: tuple[str, ...]) -> Iterator[Row]:
        """A typical reading keeps within its link's range. The others are positive if all draws are."""
        family = self.family
        typical: Range = POSITIVE if family.has_ratios else ANY
        typical = SHARE if family.priors["location"].link == "logit" else typical
        for k, state in enumerate(states):
            parameters = {slot: own[slot][:, self.index, k] for slot in family.priors}
            for place, (quantity, values) in enumerate(family.quantities(**parameters).items()):
                other = POSITIVE if (values > 0).all() else ANY
                labels = {"quantity": f"state_{quantity}", "state": state}
                yield Row(labels, values, other if place else typical)
        quantity = "emission_odds_ratio" if typical == SHARE else "emission_ratio"
        quantity = "emission_difference" if typical == ANY else quantity
        for q, term, column in terms.estimated(self.model, "emission", self.index):
            labels = {"quantity": quantity, "term": term}
            if column.kind != "by_state":
                yield terms.row(column, labels, own["emission_effect"][:, q, self.index])
                continue
            for k, state in enumerate(states):
                yield Row(
                    labels | {"state": state}, own["emission_state_effect"][:, q, self.index, k]
                )

    def _labels(self) -> dict[str, str]:
        return {"quantity": "mean", "channel": self.name, "level": ""}

    def expected(self, course: Course, cluster: int) -> Iterator[Row]:
        limits = POSITIVE if self.family.has_ratios else ANY
        yield Row(self._labels(), course.means[:, cluster, :, self.index].T, limits)

    def observed(self, grid: Panel) -> Iterator[tuple[dict[str, str], np.ndarray]]:
        """A reading that is only a limit counts at that limit."""
        values = np.where(grid.observations >= 0, np.asarray(grid.values), np.nan)
        yield self._labels(), values[..., self.index]

    def overview(self) -> str:
        values, kinds = self.panel.readings_of(self.index)
        lowest, *middle, highest = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
        limits = f"; {np.count_nonzero(kinds):,} are only limits" if kinds.any() else ""
        return (
            f"{len(values):,} values from {lowest:.6g} to {highest:.6g}; median and quartiles "
            f"{wording.estimate(*middle)}{limits}"
        )

    def assumptions(self) -> Iterator[str]:
        text = f"Within a state, {wording.name(self.name)} is {self.distribution}."
        if step := getattr(self.family, "resolution", None):
            text += f" Its values are tied, so they count as rounded to steps of {step:.3g}."
        if self.family.zero:
            text += f" Its locations are counted from {self.family.zero:.15g}."
        yield text
        if self.index == self.model.measured_channels[-1]:
            yield (
                "Unless the configuration says otherwise, the priors of measured channels are wide, and "
                "set from their own mean and SD."
            )

    def priors(self) -> Iterator[str]:
        spelt = joined([_prior(slot, prior) for slot, prior in self.family.priors.items()])
        yield f"Each state of {wording.name(self.name)} had {spelt}."


def _prior(slot: str, prior: Parameter) -> str:
    if isinstance(prior, DegreesOfFreedom):
        return "Gamma(2, 0.1) for the degrees of freedom"
    if isinstance(prior, Angle):
        return "a uniform prior for the direction"
    link = "" if prior.link == "identity" else f"{prior.link} of the "
    digits = wording.digits_for(prior.center - prior.spread, prior.center + prior.spread) + 1
    return f"Normal({prior.center:z.{digits}g}, {prior.spread:.3g}²) for the {link}{slot.replace('_', ' ')}"


def of(model: BaseModel, panel: Panel) -> list[Channel]:
    """Return all channels."""
    kinds: list[type[Ordinal | Measured]] = [Ordinal if x else Measured for x in panel.levels]
    for index in set(model.unordered_channels) - set(model.measured_channels):
        kinds[int(index)] = Nominal
    return [kind(model, panel, index) for index, kind in enumerate(kinds)]


def measured(model: BaseModel, panel: Panel) -> list[Measured]:
    """Return the measured channels."""
    return [Measured(model, panel, index) for index in model.measured_channels]
