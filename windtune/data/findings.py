"""What a command has to say about its input, collected in one place and said once."""

import warnings
from dataclasses import dataclass, field

from windtune.errors import InputError


@dataclass
class Findings:
    """Messages about the user's data, in the order in which they were found, each once.

    Neither kind excuses a wrong result: input that would give one is repaired, left out, or
    refused with an `InputError`.

    Attributes:
        problems: Input that was left out or replaced because it looks wrong. These are errors
            under ``strict``.
        notes: What was assumed or repaired, where the result is as good as with clean input.
    """

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def problem(self, text: str) -> None:
        if text not in self.problems:
            self.problems.append(text)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    @property
    def messages(self) -> list[str]:
        """The problems, and then the notes."""
        return [*self.problems, *self.notes]

    def refuse_problems(self) -> None:
        """Raise one `InputError` that names all the problems, if there are any."""
        if self.problems:
            raise InputError("\n".join(self.problems))

    def warn(self) -> None:
        """Give each message as a ``UserWarning`` at the line that called the public function."""
        for text in self.messages:
            warnings.warn(text, stacklevel=3)
