"""What reading has to say about a table."""

import dataclasses


@dataclasses.dataclass
class Remarks:
    """Notes say what was routine. Warnings say what was a guess, and how to settle it."""

    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
