"""A CalculiX deck with placeholders, and the files that it includes."""

import os
import re
from pathlib import Path

from mfhpc.errors import StudyError
from mfhpc.simulators.base import Run, Setting
from mfhpc.simulators.calculix.deck.cards import CARD, MAX_INCLUDE_DEPTH, Card
from mfhpc.simulators.calculix.deck.fields import fit_line, mend_card, mend_data
from mfhpc.simulators.calculix.results.job import JOB
from mfhpc.simulators.files.copies import LINK_BYTES, CopiedFile
from mfhpc.simulators.files.templates import Template, read_source
from mfhpc.text import decode_source, decodings, encode_source, find_name

_FILE = re.compile(r'(,\s*+(?:INPUT|FILE)\s*=\s*)("[^"]*"|[^,]*)', re.IGNORECASE)
_FILLED_LINE = re.compile(r"^(.*\{\{.*)", re.MULTILINE)
_PLACEHOLDER = re.compile(r"\{\{\s*+([^{}:]*+)[^{}]*+\}\}")
# These cards ignore what follows the eighth entry of a line, without a word.
_EIGHT_A_LINE = ("AMPLITUDE", "TIMEPOINTS", "USERMATERIAL")
_MOST_ENTRIES = 8


class DeckFile:
    """One file of a deck. Only its lines with placeholders are touched for each run."""

    def __init__(self, text: str, target: str, setting: Setting) -> None:
        self._target = target
        pieces = _FILLED_LINE.split(text) if "{{" in text else [text]
        self._plain = [encode_source(piece) for piece in pieces[::2]]
        self.lines = [
            Template(line, setting, separator=", ", free_format=True) for line in pieces[1::2]
        ]

    def write(self, run: Run) -> None:
        (run.folder / self._target).unlink(missing_ok=True)  # it may be a link to the user's
        with (run.folder / self._target).open("wb") as file:
            for plain, line in zip(self._plain, self.lines, strict=False):
                file.write(plain + encode_source(fit_line(line.render(run))))
            file.write(self._plain[-1])

    def warnings(self, run: Run) -> list[str]:
        """Return a warning for each placeholder that loses digits in this run."""
        numbers = (numbers for line in self.lines for numbers in line.numbers)
        return [f"in the deck, {warning}" for each in numbers for warning in each.warnings(run)]


class DeckTemplate:
    """A deck with placeholders and all the files that it names, ready to write for each run.

    CalculiX finds files from its working folder, so all get plain names in the run folder.
    """

    def __init__(self, path: Path, setting: Setting) -> None:
        self.written: list[DeckFile] = []
        self.copies: list[CopiedFile] = []
        self.cards: list[Card] = []  # without their data
        self.names = {path: f"{JOB}.inp"}  # in the run folder, by source
        self._folder, self._setting = path.parent, setting
        self._open: list[Path] = []  # the file that is being read, after those that include it
        self._read(path)

    def _read(self, path: Path) -> None:
        self._open.append(path)
        data = read_source(path)
        pieces = CARD.split(decode_source(data))
        text = "".join(self._card(p) if i % 2 else self._data(p) for i, p in enumerate(pieces))
        self._open.pop()
        if len(text) > LINK_BYTES and "{{" not in text and encode_source(text) == data:
            self.copies.append(CopiedFile(path, Path(self.names[path])))
            return
        try:
            self.written.append(DeckFile(text.rstrip() + "\n", self.names[path], self._setting))
        except StudyError as error:
            raise StudyError(f"in {path.name}, {error.problem}") from None

    def _data(self, text: str) -> str:
        """Return data lines with long numbers mended. Raise if a line has too many entries."""
        if self.cards and self.cards[-1].keyword in _EIGHT_A_LINE:
            for line in _FILLED_LINE.findall(text):
                if not line.lstrip().startswith("**") and self._entries(line) > _MOST_ENTRIES:
                    raise StudyError(
                        f"in {self._open[-1].name}, CalculiX would read only {_MOST_ENTRIES} "
                        f"entries of the line '{next(decodings(line)).strip():.80}'. Split it; "
                        "{{z[0]}} is one entry of a vector."
                    )
        return mend_data(text)

    def _entries(self, line: str) -> int:
        """Count a line's entries up to its last placeholder, with vectors written out."""
        pieces, inputs = _PLACEHOLDER.split(line), self._setting.inputs
        sizes = [inputs.get(find_name(name, inputs) or "") or 1 for name in pieces[1::2]]
        return "".join(pieces[:-1:2]).count(",") + 1 + sum(sizes) - len(sizes)

    def _card(self, line: str) -> str:
        """Record a card and any file that it names, and return its line for the run folder."""
        card = Card.parse(next(decodings(line)))
        include, holder = card.keyword.startswith("INCLUDE"), self._open[-1]
        if not include:
            self.cards.append(card)
        line = mend_card(line)
        if not (named := _FILE.search(line)):
            return line
        names = [name.strip().strip('"').replace("\\", "/") for name in decodings(named[2])]
        places = (folder / name for name in names for folder in (self._folder, holder.parent))
        name, path = names[0], next(filter(None, map(_locate, places)), None)
        if path is None:
            if include:
                problem = f"{holder.name} includes '{name}', which is not in {self._folder}."
                raise StudyError(f"{problem} Correct the path.")
            return line  # it may be one that CalculiX writes
        if include and (path in self._open or len(self._open) > MAX_INCLUDE_DEPTH):
            problem = (
                f"{holder.name} includes '{name}' in a circle or over {MAX_INCLUDE_DEPTH} deep"
            )
            raise StudyError(f"{problem}, which CalculiX cannot follow. Remove an *INCLUDE.")
        if path not in self.names:
            self.names[path] = f"{len(self.names)}-{re.sub(r'[^A-Za-z0-9._-]', '_', path.name)}"
            if include:
                self._read(path)
            else:
                self.copies.append(CopiedFile(path, Path(self.names[path])))
        return line[: named.start(2)] + self.names[path] + line[named.end(2) :]


def _locate(path: Path) -> Path | None:
    """Find a file in any letter case, as decks from Windows need. Return None if there is none."""
    path = Path(os.path.normpath(path))
    if not os.path.isfile(path) and os.path.isdir(path.parent):
        path = path.parent / (find_name(path.name, os.listdir(path.parent)) or path.name)
    # Unlike Path.is_file, os.path.isfile accepts any name.
    return path if os.path.isfile(path) else None
