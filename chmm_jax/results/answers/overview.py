"""The answers together."""

import dataclasses
import textwrap

QUESTIONS = {
    "subgroups": "Which subgroups are there?",
    "links": "Which process is linked to which?",
    "endings": "Whose follow-up ends, and why?",
    "tests": "How good is each test?",
    "trust": "How far can this be trusted?",
}
KEY = "Estimates are medians, with 90% intervals in brackets."


@dataclasses.dataclass(frozen=True, repr=False)
class Answers:
    """What a fit found, in sentences. Their wording may change between releases.

    Attributes:
        subgroups: which subgroups there are, and how they differ.
        links: which processes and covariates are associated with the moves of which process.
        tests: how good each test is.
        trust: how far to trust all that.
        endings: how many end by each cause, and what goes with that. It is empty without causes.
    """

    subgroups: tuple[str, ...]
    links: tuple[str, ...]
    tests: tuple[str, ...]
    trust: tuple[str, ...]
    endings: tuple[str, ...] = ()

    def by_question(self) -> dict[str, tuple[str, ...]]:
        return {
            question: getattr(self, name)
            for name, question in QUESTIONS.items()
            if name != "endings" or self.endings
        }

    def __repr__(self) -> str:
        wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
        parts = (
            "\n".join([question, *map(wrapper.fill, sentences)])
            for question, sentences in self.by_question().items()
        )
        return "\n\n".join([*parts, KEY])
