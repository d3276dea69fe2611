"""The answers together."""

import dataclasses

import pandas as pd

from chmm_jax.results import wording
from chmm_jax.results.answers import accuracy, associations, endings, subgroups, treatment, trust
from chmm_jax.results.result import Result
from chmm_jax.results.summary import Verdict

QUESTIONS = {
    "treatment": "What does the treatment do?",
    "subgroups": "Which subgroups are there?",
    "links": "Which process is linked to which?",
    "covariates": "Which covariates matter?",
    "endings": "Whose follow-up ends, and why?",
    "tests": "How good is each test?",
    "trust": "How far can this be trusted?",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Answers:
    """What a fit found, in sentences. Their wording may change between releases.

    An answer is empty if the model has nothing to say on it.

    Attributes:
        subgroups: which subgroups there are, and how they differ.
        links: which process is associated with the moves of which.
        tests: how good each test is.
        trust: how far to trust all that.
        endings: how many end by each cause, and what goes with that.
        treatment: its effect on each result and ending.
        covariates: which other covariates are associated with the states and the readings.
        interval: the probability of the intervals.
    """

    subgroups: tuple[str, ...]
    links: tuple[str, ...]
    tests: tuple[str, ...]
    trust: tuple[str, ...]
    endings: tuple[str, ...] = ()
    treatment: tuple[str, ...] = ()
    interval: float = 0.9
    covariates: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """How to read the numbers."""
        return f"Estimates are medians, with {100 * self.interval:g}% intervals in brackets."

    def by_question(self) -> dict[str, tuple[str, ...]]:
        return {
            question: getattr(self, name)
            for name, question in QUESTIONS.items()
            if getattr(self, name)
        }

    def __repr__(self) -> str:
        parts = [wording.bullets(*part) for part in self.by_question().items()]
        return "\n\n".join([*parts, self.key])


def of_fit(fit: Result, verdict: Verdict, clusters: list[int], tested: pd.DataFrame) -> Answers:
    """Answer each question, given the clusters that count as subgroups and `conclusions.tested`."""
    return Answers(
        subgroups=tuple(subgroups.sentences(fit, clusters)),
        links=tuple(associations.links(fit)),
        tests=tuple(accuracy.sentences(fit, clusters)),
        trust=tuple(trust.sentences(fit, verdict, clusters, tested)),
        endings=tuple(endings.sentences(fit, clusters)),
        treatment=tuple(treatment.sentences(fit)),
        interval=fit.interval,
        covariates=tuple(associations.covariates(fit)),
    )
