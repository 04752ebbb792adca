"""Reads enough of a MOOSE input file to know its names and the files that it needs.

Faults in the deck are left for MOOSE to report.
"""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from mfhpc.simulators.files.templates import read_source

_BRACES = r"\$?\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""", re.DOTALL)
_TOKEN = re.compile(
    rf"""\#[^\n]*
    | !include[ \t]+(?P<include>[^\s\#]+)
    | \[(?P<block>[^\]\n]*)\]
    | (?P<key>[\w./:<>+-]+?)\s*(?::override|:)?=\s*
      (?P<value>(?:(?:{_QUOTED.pattern})\s*)+|(?:{_BRACES}|[^\s\[\#])+)
    """,
    re.VERBOSE | re.DOTALL,
)


class Deck:
    def __init__(self, path: Path, overrides: Mapping[str, str]) -> None:
        self.sources: list[Path] = []  # the deck and its includes
        self.values: dict[str, str] = {}  # by full name, such as Mesh/grid/nx
        self._folders: dict[str, Path] = {}  # a file is named relative to the one that names it
        self._read(path, [])
        self.names = list(self.values)
        self.values |= overrides

    def _read(self, path: Path, blocks: list[str]) -> None:
        self.sources.append(path)
        for token in _TOKEN.finditer(read_source(path)):
            if token["include"]:
                included = _normal(path.parent / token["include"])
                if included.is_file() and included not in self.sources:
                    self._read(included, blocks)
            elif token["block"] is not None:
                name = token["block"].strip().removeprefix("./")
                blocks = blocks[:-1] if name in ("", "../", "..") else [*blocks, name]
            elif token["key"]:
                name, value = "/".join([*blocks, token["key"]]), token["value"]
                if value[0] in "'\"":
                    value = "".join(map("".join, _QUOTED.findall(value)))
                self.values[name], self._folders[name] = value, path.parent

    def get(self, name: str) -> str:
        """A value with its plain ${variables} filled in, or "" if the deck has none."""
        value = self.values.get(name, "")
        for _ in range(10):  # variables may refer to each other, even in a circle
            if "${" in value:
                value = re.sub(r"\$\{([\w/]+)\}", lambda m: self.values.get(m[1], m[0]), value)
        return value

    def children(self, block: str) -> list[str]:
        """The parameters and blocks directly in `block`. "" is the top level."""
        prefix = f"{block}/" if block else ""
        inside = [name.removeprefix(prefix) for name in self.names if name.startswith(prefix)]
        return list(dict.fromkeys(name.partition("/")[0] for name in inside))

    def needs(self) -> tuple[list[Path], list[Path]]:
        """All input files, those of sub-applications too, and then meshes, tables and the like."""
        decks, others, waiting = list(self.sources), [], [self]
        for deck in waiting:
            for name, path in deck._named_paths():
                if name.endswith("/input_files") and path not in decks:
                    waiting.append(Deck(path, {}))
                    decks += waiting[-1].sources
                others.append(path)
        decks = list(dict.fromkeys(decks))
        return decks, [path for path in dict.fromkeys(others) if path not in decks]

    def _named_paths(self) -> Iterator[tuple[str, Path]]:
        """Only MOOSE knows which parameters are file names, so any word that is one counts."""
        for name in self.values:
            key = name.rpartition("/")[2]
            if name.startswith("Outputs/") or key == "file_base":
                continue
            of_files = re.search(r"(?<![a-z])file", key) is not None
            folder, value = self._folders.get(name, self.sources[0].parent), self.get(name)
            for word in {value, *re.split(r"[\s;=]+", re.sub(_BRACES, "\0", value))}:
                if "\0" not in word:
                    found = [str(folder / word.removesuffix("/LATEST"))]
                elif of_files and re.search(r"\.\w+$", word):  # a name worked out at run time
                    found = glob.glob(glob.escape(str(folder / word)).replace("\0", "*"))
                else:
                    continue
                for path in map(_normal, found):
                    checkpoint = of_files and not folder.is_relative_to(path)
                    if os.path.isfile(path) or (checkpoint and os.path.isdir(path)):
                        yield name, path


def _normal(path: str | Path) -> Path:
    return Path(os.path.normpath(path))
