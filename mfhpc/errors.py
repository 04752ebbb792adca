"""The errors that users see. Each message names the cause and the fix."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MOST_SHOWN = 50  # faults


class StudyError(ValueError):
    """Bad input: the study, an option, or a folder that does not fit them (exit status 2)."""

    def __init__(self, problem: str, key: str = "", file: Path | None = None) -> None:
        super().__init__(problem)
        self.problem, self.key, self.file = problem, key, file
        self.others: list[StudyError] = []  # further faults, found at the same time

    def __str__(self) -> str:
        own = ": ".join(str(part) for part in (self.file, self.key, self.problem) if part)
        lines = [own, *map(str, self.others[: _MOST_SHOWN - 1])]
        if hidden := len(self.others) + 1 - len(lines):
            lines.append(f"and {hidden:,} more faults.")
        return "\n".join(lines)


class CampaignError(RuntimeError):
    """The campaign cannot go on until something is repaired (exit status 1)."""


class Paused(Exception):
    """Ends a campaign early but cleanly, so that it can be resumed (exit status 3)."""


@contextmanager
def within(key: str = "", file: Path | None = None) -> Iterator[None]:
    """Add the table's key, or the file, to any `StudyError` that the block raises."""
    try:
        yield
    except StudyError as error:
        for fault in (error, *error.others):
            fault.key = ".".join(part for part in (key, fault.key) if part)
            fault.file = fault.file or file
        raise


class Faults:
    """Collects the errors of parts that do not depend on each other, to raise them as one."""

    def __init__(self) -> None:
        self.found: list[StudyError] = []

    def add(self, error: StudyError) -> None:
        self.found += [error, *error.others]
        error.others = []

    @contextmanager
    def within(self, key: str = "") -> Iterator[None]:
        """Collect any `StudyError` from the block, under this key, and go on after the block."""
        try:
            with within(key):
                yield
        except StudyError as error:
            self.add(error)

    def raise_any(self) -> None:
        """Raise the first error found, if there is one, with the rest as its `others`."""
        if self.found:
            first, *first.others = self.found
            raise first from None
