"""What was understood while reading, kept for the user."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from covrank.data._errors import DataError


@dataclass
class Log:
    """Plain statements by topic, and the warnings that the user must see."""

    statements: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    causes: dict[str, str] = field(default_factory=dict)  # each warning's identifier, if it has one
    suspects: list[str] = field(default_factory=list)  # the guesses that may explain a later error
    offsets: list[pd.Series] = field(default_factory=list)  # from UTC, of each table's times

    def say(self, topic: str, statement: str) -> None:
        earlier = self.statements.get(topic)
        if earlier is None:
            self.statements[topic] = statement
        elif statement not in earlier:
            self.statements[topic] = f"{earlier}; {statement}"

    def warn(self, warning: str, cause: str = "") -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            self.causes[warning] = cause

    def suspect(self, warning: str) -> None:
        """Warn of a guess that, if wrong, makes a later step fail for no reason of its own."""
        self.warn(warning)
        self.suspects.append(warning)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Add the first suspect guess to an error that is raised inside."""
        try:
            yield
        except DataError as error:
            if self.suspects and not error._explained:
                error.args = (f"{error} {self.suspects[0]}",)
                error._explained = True
            raise

    def absorb(self, other: "Log") -> None:
        self.offsets += other.offsets
        for topic, statement in other.statements.items():
            self.say(topic, statement)
        for warning in other.warnings:
            self.warn(warning, other.causes.get(warning, ""))
        self.suspects = self.suspects or other.suspects
