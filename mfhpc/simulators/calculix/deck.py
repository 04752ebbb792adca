"""A CalculiX deck with placeholders, and the files that it includes."""

import os
import re
from pathlib import Path

from mfhpc.errors import StudyError
from mfhpc.simulators.base import Run, Setting
from mfhpc.simulators.files.copies import LINK_BYTES, CopiedFile
from mfhpc.simulators.files.templates import Template, read_source
from mfhpc.text import find_name, parse_number

JOB = "job"
_WIDTH = 20  # CalculiX reads no more of a number than this, and may not say so
_CARD = re.compile(r"^[ \t]*\*(?!\*).*", re.MULTILINE)
_FILE = re.compile(r'(,\s*(?:INPUT|FILE)\s*=\s*)("[^"]*"|[^,]*)', re.IGNORECASE)
_PRINT = re.compile(r"\*(?:NODE|EL)PRINT,.*?(?:NSET|ELSET)=([^,]+)")


class DeckFile:
    """One file of a deck. Only its lines with placeholders are touched for each run."""

    def __init__(self, text: str, target: str, setting: Setting) -> None:
        self._target = target
        pieces = re.split(r"(?m)^(.*\{\{.*)", text) if "{{" in text else [text]
        self._plain = [piece.encode() for piece in pieces[::2]]
        self._lines = [Template(line, setting, separator=", ") for line in pieces[1::2]]

    def write(self, run: Run) -> None:
        (run.folder / self._target).unlink(missing_ok=True)  # it may be a link to the user's
        with (run.folder / self._target).open("wb") as file:
            for plain, line in zip(self._plain, self._lines, strict=False):
                file.write(plain + ",".join(map(fit, line.render(run).split(","))).encode())
            file.write(self._plain[-1])


def fit(field: str) -> str:
    """A number with as many digits as CalculiX reads. Any other field stays as it is."""
    text = field.replace(" ", "").removeprefix("--")  # -{{load}}, when the load is negative
    try:
        value = parse_number(text)
    except ValueError:
        return field
    digits = 17
    while len(text) > _WIDTH:
        text, digits = f"{value:.{digits}g}".replace("e-0", "e-").replace("e+", "e"), digits - 1
    return text


class Deck:
    """CalculiX finds files from its working folder, so all get plain names in the run's."""

    def __init__(self, path: Path, setting: Setting) -> None:
        self.written: list[DeckFile] = []
        self.copies: list[CopiedFile] = []
        self.printed_sets: list[str] = []
        self.names = {path: f"{JOB}.inp"}  # in the run folder, by source
        self._folder, self._setting = path.parent, setting
        self._read(path)

    def _read(self, path: Path) -> None:
        source = read_source(path)
        text = _CARD.sub(lambda card: self._card(card[0], path), source)
        if len(text) > LINK_BYTES and "{{" not in text and text.encode() == path.read_bytes():
            self.copies.append(CopiedFile(path, Path(self.names[path])))
            return
        try:
            self.written.append(DeckFile(text.rstrip() + "\n", self.names[path], self._setting))
        except StudyError as error:
            raise StudyError(f"in {path.name}, {error.problem}") from None

    def _card(self, card: str, holder: Path) -> str:
        plain = "".join(card.split()).upper()
        self.printed_sets += _PRINT.findall(plain)
        if not (named := _FILE.search(card)):
            return card
        name, include = named[2].strip().strip('"').replace("\\", "/"), plain.startswith("*INCLUDE")
        path = _locate(self._folder / name) or _locate(holder.parent / name)
        if path is None:
            if include:
                problem = f"{holder.name} includes '{name}', which is not in {self._folder}."
                raise StudyError(f"{problem} Correct the path.")
            return card  # it may be one that CalculiX writes
        if path not in self.names:
            self.names[path] = f"{len(self.names)}-{re.sub(r'[^A-Za-z0-9._-]', '_', path.name)}"
            if include:
                self._read(path)
            else:
                self.copies.append(CopiedFile(path, Path(self.names[path])))
        return card[: named.start(2)] + self.names[path] + card[named.end(2) :]


def _locate(path: Path) -> Path | None:
    """The file, in any letter case, as decks from Windows need."""
    path = Path(os.path.normpath(path))
    if not path.is_file() and path.parent.is_dir():
        path = path.parent / (find_name(path.name, os.listdir(path.parent)) or path.name)
    return path if path.is_file() else None
