"""The phrases that differ between a grid and continuous time. `Dynamics` names the quantities themselves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import endings, wording


class TimeWords(NamedTuple):
    """Each is a part of a sentence, unless it is a whole one.

    Attributes:
        claim, next_claim: the templates of a ratio's sentence, and of what leads to a second ratio.
        has_chances: whether a ratio of a move can be put as two probabilities.
        chance_in_a_step, spell_move: take the size of a move, and its median with its interval.
    """

    assumption: str
    fitted_in: str
    visits: str
    nearest_time: str
    one_move: str
    move: str
    move_axis: str
    within_a_step: str
    units: str
    ratios: str
    meaning_of_ratio: str
    meaning_of_hazard: str
    claim: str
    next_claim: str
    coupling: str
    shorter_step: str
    other_sampler: str
    has_chances: bool
    chance_in_a_step: Callable[[float], float]
    spell_move: Callable[[float, float, float], str]


def _on_a_grid(model: BaseModel, panel: Panel) -> TimeWords:
    steps = wording.steps(panel.time_label, panel.step)
    one_step = wording.one_step(panel.time_label, panel.step)
    return TimeWords(
        assumption=f"Time moves in {steps}. The next states depend only on the present ones, the cluster "
        "and any covariates, in the same way at every step.",
        fitted_in=f"in {steps}",
        visits=f" in {steps}",
        nearest_time="",
        one_move="In one step",
        move=f"the chance of that move within {one_step}{endings.words(model).unless_ended}",
        move_axis="probability a step",
        within_a_step=f" within {one_step}",
        units="times",
        ratios="odds",
        meaning_of_ratio="Each odds ratio compares the odds of moving, rather than staying, with those "
        "when the source is at its first level.",
        meaning_of_hazard=" On a grid, a hazard is the odds of that ending before the next step.",
        claim="that {event} are {ratio}",
        next_claim="; those ",
        coupling="act on each other only a step later",
        shorter_step="a shorter step (--step), ",
        other_sampler=", or compare with the sampler ffbs (--sampler)",
        has_chances=True,
        chance_in_a_step=lambda probability: probability,
        spell_move=lambda lower, median, upper: wording.percent(median),
    )


def _in_continuous_time(panel: Panel) -> TimeWords:
    return TimeWords(
        assumption="Time is continuous, and one process jumps at a time. The rates depend only on the "
        "present states, the cluster and any covariates. When a visit takes place does not depend on the "
        "states.",
        fitted_in="in continuous time",
        visits=", at their own times",
        nearest_time=" Each visit counts at the nearest of these times.",
        one_move="In one jump",
        move=f"the rate of that move in {wording.duration(panel.time_label, 1)}",
        move_axis=f"rate a unit of {panel.time_label}",
        within_a_step="",
        units="times and rates",
        ratios="odds or rate",
        meaning_of_ratio="Each rate ratio compares the rate of a move with that when the source is at its "
        "first level.",
        meaning_of_hazard="",
        claim="at which {event} is {ratio}",
        next_claim="; that ",
        coupling="jump only one at a time",
        shorter_step="",
        other_sampler="",
        has_chances=False,
        chance_in_a_step=lambda rate: -np.expm1(-panel.step * rate),
        spell_move=lambda lower, median, upper: wording.number(
            median, wording.digits_for(lower, upper)
        ),
    )


def of(model: BaseModel, panel: Panel) -> TimeWords:
    """Return the phrases for the model's kind of time."""
    return _in_continuous_time(panel) if model.continuous_time else _on_a_grid(model, panel)
