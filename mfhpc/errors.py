"""The errors that users see. Each message names the cause and the fix."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class StudyError(ValueError):
    """Bad input: the study, an option, or a folder that does not fit them (exit status 2)."""

    def __init__(self, problem: str, key: str = "", file: Path | None = None) -> None:
        super().__init__(problem)
        self.problem, self.key, self.file = problem, key, file

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.key, self.problem) if part)


class CampaignError(RuntimeError):
    """The campaign cannot go on until something is repaired (exit status 1)."""


class Paused(Exception):
    """Ends a campaign early but cleanly, so that it can be resumed (exit status 3)."""


@contextmanager
def within(key: str = "", file: Path | None = None) -> Iterator[None]:
    """Say in which table, or which file, any `StudyError` from the block lies."""
    try:
        yield
    except StudyError as error:
        error.key = ".".join(part for part in (key, error.key) if part)
        error.file = error.file or file
        raise
