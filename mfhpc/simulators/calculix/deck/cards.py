"""The keyword cards of a deck, as CalculiX sees them: without blanks, and in upper case."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mfhpc.simulators.files.outputs import no_value
from mfhpc.text import read_text

CARD = re.compile(r"^([ \t]*\*(?![ \t]*\*).*)", re.MULTILINE)
MAX_INCLUDE_DEPTH = 9  # CalculiX's own
_INCLUDED = re.compile(r'INPUT="?([^",]*)', re.IGNORECASE)


@dataclass
class Card:
    """One keyword line of a deck, with its parameters and the data below it."""

    keyword: str  # such as "NODEPRINT"
    parameters: dict[str, str]
    data: list[str] = field(default_factory=list)  # the text below it, a piece for each file

    @classmethod
    def parse(cls, line: str) -> "Card":
        keyword, *fields = plain(line).split(",")
        return cls(
            keyword[1:], {key: value for key, _, value in (f.partition("=") for f in fields)}
        )

    def rows(self) -> Iterator[list[str]]:
        """Yield the fields of each data line."""
        for piece in self.data:
            for line in map(plain, piece.split("\n")):
                if line and not line.startswith("**"):
                    yield line.rstrip(",").split(",")


def plain(text: str) -> str:
    """Return the text as CalculiX sees it: without blanks, and in upper case."""
    return "".join(text.split()).upper()


def read_cards(path: Path) -> list[Card]:
    """Read the cards of a deck in a run's folder, with those of the files that it includes."""
    cards = [Card("", {})]

    def read(file: Path, depth: int) -> None:
        if depth > MAX_INCLUDE_DEPTH or not file.is_file():
            raise no_value(f"the deck's file {file.name} cannot be followed after the run")
        pieces = CARD.split(read_text(file))
        cards[-1].data.append(pieces[0])
        for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
            card = Card.parse(line)
            if card.keyword == "INCLUDE" and (name := _INCLUDED.search("".join(line.split()))):
                read(path.parent / name[1], depth + 1)
            else:
                cards.append(card)
            cards[-1].data.append(data)

    read(path, 0)
    return cards[1:]
