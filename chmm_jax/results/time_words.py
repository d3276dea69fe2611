"""The phrases that differ between a grid and continuous time. `Dynamics` names the quantities themselves."""

import numpy as np
import pandas as pd

from chmm_jax.model.structure import BaseModel
from chmm_jax.panel.panel import Panel
from chmm_jax.results import endings, wording


class Grid:
    """Sentences and parts of them. `has_chances` says if a ratio can be put as two probabilities."""

    def __init__(self, model: BaseModel, panel: Panel) -> None:
        steps = wording.steps(panel.time_label, panel.step)
        one_step = wording.one_step(panel.time_label, panel.step)
        self.assumption = (
            f"Time moves in {steps}. The next states depend only on the present ones, the cluster "
            "and any covariates, in the same way at every step."
        )
        self.fitted_in = f"in {steps}"
        self.visits = f" in {steps}"
        self.nearest_time = ""
        self.one_move = "In one step"
        self.move = f"the chance of that move within {one_step}{endings.words(model).unless_ended}"
        self.move_axis = "probability a step"
        self.within_a_step = f" within {one_step}"
        self.units = "times"
        self.ratios = "odds"
        self.meaning_of_ratio = (
            "Each odds ratio compares the odds of moving, rather than staying, with those "
            "when the source is at its first level."
        )
        self.meaning_of_hazard = (
            " On a grid, a hazard is the odds of that ending before the next step."
        )
        self.claim = "that {event} are {ratio}"
        self.next_claim = "; those "
        self.coupling = "act on each other only a step later"
        self.shorter_step = "a shorter step (--step), "
        self.other_sampler = ", or compare with the sampler ffbs (--sampler)"
        self.has_chances = True

    def chance_and_text(self, move: pd.Series) -> tuple[float, str]:
        """Return the chance in one step of a move in the table of quantities, and spell its median."""
        return move["median"], wording.percent(move["median"])


class Continuous:
    """It has the same members as `Grid`."""

    def __init__(self, panel: Panel) -> None:
        self._step = panel.step
        self.assumption = (
            "Time is continuous, and one process jumps at a time. The rates depend only on the "
            "present states, the cluster and any covariates. When a visit takes place does not depend on the "
            "states."
        )
        self.fitted_in = "in continuous time"
        self.visits = ", at their own times"
        self.nearest_time = " Each visit counts at the nearest of these times."
        self.one_move = "In one jump"
        self.move = f"the rate of that move in {wording.duration(panel.time_label, 1)}"
        self.move_axis = f"rate a unit of {panel.time_label}"
        self.within_a_step = ""
        self.units = "times and rates"
        self.ratios = "odds or rate"
        self.meaning_of_ratio = (
            "Each rate ratio compares the rate of a move with that when the source is at its "
            "first level."
        )
        self.meaning_of_hazard = ""
        self.claim = "at which {event} is {ratio}"
        self.next_claim = "; that "
        self.coupling = "jump only one at a time"
        self.shorter_step = ""
        self.other_sampler = ""
        self.has_chances = False

    def chance_and_text(self, move: pd.Series) -> tuple[float, str]:
        digits = wording.digits_for(move["lower"], move["upper"])
        return -np.expm1(-self._step * move["median"]), wording.number(move["median"], digits)


def of(model: BaseModel, panel: Panel) -> Grid | Continuous:
    """Return the phrases for the model's kind of time."""
    return Continuous(panel) if model.continuous_time else Grid(model, panel)
