"""The four answers together."""

import dataclasses
import textwrap

QUESTIONS = {
    "subgroups": "Which subgroups are there?",
    "links": "Which process is linked to which?",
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
    """

    subgroups: tuple[str, ...]
    links: tuple[str, ...]
    tests: tuple[str, ...]
    trust: tuple[str, ...]

    def by_question(self) -> dict[str, tuple[str, ...]]:
        return {question: getattr(self, name) for name, question in QUESTIONS.items()}

    def __repr__(self) -> str:
        wrapper = textwrap.TextWrapper(100, "- ", "  ", break_on_hyphens=False)
        parts = (
            "\n".join([question, *map(wrapper.fill, sentences)])
            for question, sentences in self.by_question().items()
        )
        return "\n\n".join([*parts, KEY])
