"""Text and files with {{name}} placeholders for inputs."""

import contextlib
import copy
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Self

from mfhpc.errors import StudyError
from mfhpc.simulators.base import Run, Setting
from mfhpc.simulators.files.copies import LINK_BYTES
from mfhpc.simulators.files.paths import expand, lay_out
from mfhpc.simulators.files.placeholders import (
    Numbers,
    Placeholders,
    is_placeholder,
    looks_calculated,
)
from mfhpc.text import decode, decode_source, decodings, encode_source

# {{name}}, {{z[0]}}, {{F / 4}}, or {{name:8.2f}} for a solver whose fields have a fixed width.
_BRACES = re.compile(r"\{\{([^{}:\n]++)(?::([^{}\n]++))?\}\}")
_NASTRAN_SUFFIXES = (".bdf", ".nas")
# Languages that have no columns. Any other text may: labels and commas do not rule them out.
_FREE_SUFFIX = re.compile(r"\.(py|tcl|m|jl|r|lua|geo|i|json|toml|ya?ml|xml|ini)", re.IGNORECASE)
_LONG_QUOTES = re.compile("\"{3}|'{3}")
_OPENFOAM_HEADER = re.compile(r"^FoamFile\b", re.MULTILINE)

Part = str | Numbers | None  # None stands for the run folder


class Template:
    """A text with {{name}} placeholders, which is filled in for each run.

    Numbers are written with all their digits. A vector gives its entries, space-separated.

    Rendering raises `SimulationError` for a value that is undefined or does not fit its field.
    """

    def __init__(
        self,
        text: str,
        setting: Setting,
        ranks: int = 1,
        separator: str = " ",
        free_format: bool = False,
    ) -> None:
        self._separator = separator
        self._parts: list[Part] = []
        known: dict[str, Part] = {}
        offered, start = None, 0
        for braces in _BRACES.finditer(text):
            if braces[0] not in known:
                offered = offered or Placeholders(setting, ranks, free_format)
                known[braces[0]] = _meaning(braces, offered)
            self._parts += [text[start : braces.start()], known[braces[0]]]
            start = braces.end()
        self._parts.append(text[start:])
        self.numbers = [part for part in known.values() if isinstance(part, Numbers)]
        self.is_plain = all(part == written for written, part in known.items())
        self.cautions = [
            f"{written:.80} names no input, so it stays as it is. Write its value instead."
            for written, part in known.items()
            if part == written and looks_calculated(written)
        ]

    def render(self, run: Run) -> str:
        return self._render(run, fit=True)

    def arguments(self, run: Run) -> list[str]:
        """Render as command-line arguments. A vector that stands alone gives one for each entry."""
        filled = [part for part in self._parts if part != ""]
        text = self._render(run, fit=False)  # an argument has no field to overflow
        return text.split() if len(filled) == 1 and self.numbers else [text]

    def _render(self, run: Run, fit: bool) -> str:
        texts: dict[Numbers | None, str] = {None: str(run.folder)}
        for numbers in self.numbers:
            write = numbers.format.fitted if fit else numbers.format.plain
            texts[numbers] = self._separator.join(map(write, numbers.values(run)))
        return "".join(part if isinstance(part, str) else texts[part] for part in self._parts)


def _meaning(braces: re.Match[str], offered: Placeholders) -> Part:
    """Return what a pair of double braces stands for, or its own text if it is no placeholder.

    Where the file's code page is in doubt, each way to decode the name is tried.
    """
    style = braces[2] or ""
    body, *others = decodings(braces[1].strip(" \t"))
    for decoded in [body, *others] if others else []:
        with contextlib.suppress(StudyError):
            if is_placeholder(decoded):
                return offered.find(decoded, style)
    return offered.find(body, style) if is_placeholder(body) else braces[0]


class TemplateFile:
    """A file that is read when the study is, and written into each run folder."""

    def __init__(self, name: str, setting: Setting, ranks: int = 1) -> None:
        self.source = setting.directory / name
        inside = not Path(name).is_absolute() and ".." not in Path(name).parts
        self.target = Path(name if inside else self.source.name)
        data, self._mode = read_source(self.source), self.source.stat().st_mode
        text = _as_text(data)
        free_format = _is_free_format(self.source, text or "")
        try:
            template = Template(text or "", setting, ranks, free_format=free_format)
        except StudyError as error:
            raise StudyError(f"in {name}, {error.problem}") from None
        self.is_plain, self.numbers = template.is_plain, template.numbers
        self._cautions = template.cautions
        self._content: Template | bytes | None = template
        if text is None or (self.is_plain and encode_source(text) == data):
            self._content = data if len(data) <= LINK_BYTES else None  # workers get no whole mesh

    def at(self, target: Path) -> Self:
        """Return the same template for another place in the run folder."""
        moved = copy.copy(self)
        moved.target = target
        return moved

    def write(self, run: Run) -> None:
        path = run.folder / self.target
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # it may be a link to one of the user's files
        if self._content is None:
            shutil.copyfile(self.source, path)
        elif isinstance(self._content, bytes):
            path.write_bytes(self._content)
        else:
            path.write_bytes(encode_source(self._content.render(run)))
        if self._mode & 0o100:
            path.chmod(self._mode | 0o600)

    def warnings(self, run: Run) -> list[str]:
        found = [warning for numbers in self.numbers for warning in numbers.warnings(run)]
        found += self._cautions
        if self.source.suffix.lower() in _NASTRAN_SUFFIXES:
            found += [
                f"{numbers.label} may overflow its field. Give it the field's width, as in ':8'."
                for numbers in self.numbers
                if not numbers.format.width
            ]
        return [f"in {self.target}, {warning}" for warning in found]


def columns_in(templates: Iterable[Template | TemplateFile]) -> set[int]:
    """Return the indices of the entries of x that the templates' placeholders use."""
    return {i for template in templates for numbers in template.numbers for i in numbers.columns}


def _as_text(data: bytes) -> str | None:
    """Decode a file's bytes, or return None if it is binary."""
    text = decode(data)
    if "\0" in text or (b"\0" in data and "\ufffd" in text):
        return None
    return decode_source(data)


def _is_free_format(path: Path, text: str) -> bool:
    """Return whether a file is known to have no fields of fixed width.

    A script may hold a deck in a long string. A shell script often does, and is never free.
    """
    if any("{{" in string for string in _LONG_QUOTES.split(text)[1::2]):
        return False
    return bool(_FREE_SUFFIX.fullmatch(path.suffix) or _OPENFOAM_HEADER.search(text))


def template_files(names: list[str], setting: Setting, ranks: int = 1) -> list[TemplateFile]:
    """Return a template for each file that `names` stand for. A folder keeps its layout."""
    templates = []
    for source, target in lay_out(expand(names, setting.directory), setting.directory).items():
        if source.is_file():
            inside = source.is_relative_to(setting.directory)
            name = source.relative_to(setting.directory) if inside else source
            templates.append(TemplateFile(str(name), setting, ranks).at(target))
    return templates


def read_source(path: Path) -> bytes:
    """Return the bytes of one of the study's files, or raise `StudyError`."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"{path} cannot be read ({error.strerror}). Correct the path.") from None
