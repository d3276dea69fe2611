"""What reading has to say about a table."""

import dataclasses

from chmm_jax.panel.panel import Source


@dataclasses.dataclass
class Remarks:
    """Notes say what reading did. None of it is a guess.

    `facts` are what the table showed of itself, such as its decimal mark. They join `Panel.source`.
    """

    notes: list[str] = dataclasses.field(default_factory=list)
    facts: Source = dataclasses.field(default_factory=Source)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
