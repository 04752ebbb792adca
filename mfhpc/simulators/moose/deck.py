"""Reads enough of a MOOSE input file to know its names and the files that it needs.

Faults in the deck are left for MOOSE to report.
"""

import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from mfhpc.errors import StudyError
from mfhpc.simulators.files.templates import read_source
from mfhpc.text import decode

_BRACES = r"\$?\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*+\})*+\})*+\}"
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*+)'|"((?:[^"\\]|\\.)*+)\"""", re.DOTALL)
# The last choice passes over a stray word at once, and not letter by letter.
_TOKEN = re.compile(
    rf"""\#[^\n]*
    | !include[ \t]+(?P<include>[^\s\#]+)
    | \[(?P<block>[^\[\]\n]*)\]
    | (?P<key>[\w./:<>+-]+?)\s*+(?::override|:)?=\s*+
      (?P<value>(?:(?:{_QUOTED.pattern})\s*)++|(?:{_BRACES}|[^\s\[\#])++)
    | [\w./:<>+-]+
    """,
    re.VERBOSE | re.DOTALL,
)
_VARIABLE = re.compile(r"\$\{([\w/]+)\}")
_NAMES_VARIABLES = re.compile(r"/(variable|displacements|generate_output)$")
_MOST_SUBSTITUTIONS = 1000  # in one value, since variables may refer to each other in a circle
_LONGEST_BLOCK_PATH = 1000


class MooseDeck:
    """The parameters of an input file, or of several that MOOSE merges, each over those before."""

    def __init__(self, paths: Path | Sequence[Path], overrides: Mapping[str, str]) -> None:
        self.inputs = [paths] if isinstance(paths, Path) else list(paths)
        self.sources: list[Path] = []  # the inputs and their includes
        self.values: dict[str, str] = {}  # by full name, such as Mesh/grid/nx
        self._folders: dict[str, Path] = {}  # a file is named relative to the one that names it
        for path in self.inputs:
            self._read(path, [])
        self.names = list(self.values)
        self.values |= overrides

    def _read(self, path: Path, blocks: list[str]) -> None:
        self.sources.append(path)
        for token in _TOKEN.finditer(decode(read_source(path))):
            if token["include"]:
                included = _normal(path.parent / token["include"])
                if os.path.isfile(included) and included not in self.sources:
                    self._read(included, blocks)
            elif token["block"] is not None:
                name = token["block"].strip().removeprefix("./")
                blocks = blocks[:-1] if name in ("", "../", "..") else [*blocks, name]
                if len("/".join(blocks)) > _LONGEST_BLOCK_PATH:
                    raise StudyError(f"blocks in {path} are left open. Close each with [].")
            elif token["key"]:
                name, value = "/".join([*blocks, token["key"]]), token["value"]
                if value[0] in "'\"":
                    value = "".join(map("".join, _QUOTED.findall(value)))
                self.values[name], self._folders[name] = value, path.parent

    def get(self, name: str) -> str:
        """Return a value with its plain ${variables} filled in, or "" if the deck has none."""
        value, done = self.values.get(name, ""), 0
        while count := sum(variable in self.values for variable in _VARIABLE.findall(value)):
            if (done := done + count) > _MOST_SUBSTITUTIONS:
                break
            value = _VARIABLE.sub(lambda m: self.values.get(m[1], m[0]), value)
        return value

    def flag(self, name: str, default: bool = False) -> bool:
        value = self.get(name).strip().lower()
        return value in ("true", "on", "yes", "1") if value else default

    def execute_on(self, block: str) -> set[str]:
        """Return when an object runs, or nothing if the deck leaves that to the default."""
        given = self.get(f"{block}/execute_on") or self.get("GlobalParams/execute_on")
        return set(given.lower().split())

    def children(self, block: str) -> list[str]:
        """Return the parameters and blocks that the files have right in `block`. "" is the top."""
        prefix = f"{block}/" if block else ""
        inside = [name.removeprefix(prefix) for name in self.names if name.startswith(prefix)]
        return list(dict.fromkeys(name.partition("/")[0] for name in inside))

    def parameters(self, block: str) -> dict[str, str]:
        """Return all that is set in `block`, by the files or the overrides, as it is written."""
        prefix = f"{block}/"
        return {k.removeprefix(prefix): v for k, v in self.values.items() if k.startswith(prefix)}

    def objects(self, block: str) -> list[str]:
        """Return the names of the active blocks in `block`."""
        names = dict.fromkeys(key.split("/")[0] for key in self.parameters(block) if "/" in key)
        inactive = set(self.get(f"{block}/inactive").split())
        active = set(self.get(f"{block}/active").split())
        every = f"{block}/active" not in self.values or "__all__" in active
        return [name for name in names if name not in inactive and (every or name in active)]

    def variables(self) -> set[str]:
        """Return the names of the deck's fields, with those that only an action declares."""
        keys = filter(_NAMES_VARIABLES.search, self.values)
        used = (word for key in keys for word in self.get(key).split())
        return {*used, *self.objects("Variables"), *self.objects("AuxVariables")}

    def paths(self, name: str) -> list[Path]:
        """Return the files that a parameter lists."""
        return [_normal(self._folder(name) / word) for word in self.get(name).split()]

    def _folder(self, name: str) -> Path:
        return self._folders.get(name, self.inputs[-1].parent)

    def needs(self) -> tuple[list[Path], list[Path]]:
        """Return all input files, those of sub-applications too, and the other files they name.

        The others are meshes, tables and the like.
        """
        decks, others, waiting = dict.fromkeys(self.sources), [], [self]
        for deck in waiting:
            for name, path in deck._named_paths():
                if name.endswith("/input_files") and path not in decks:
                    waiting.append(MooseDeck(path, {}))
                    decks |= dict.fromkeys(waiting[-1].sources)
                others.append(path)
        return list(decks), [path for path in dict.fromkeys(others) if path not in decks]

    def _named_paths(self) -> Iterator[tuple[str, Path]]:
        """Yield each file or checkpoint that a parameter names, with the parameter's name.

        Only MOOSE knows which parameters are file names, so any word that is one counts.
        """
        for name in self.values:
            key = name.rpartition("/")[2]
            if name.startswith("Outputs/") or key == "file_base":
                continue
            of_files = re.search(r"(?<![a-z])file", key) is not None
            folder, value = self._folder(name), self.get(name)
            for word in {value, *re.split(r"[\s;=]+", re.sub(_BRACES, "\0", value))}:
                pattern = glob.escape(os.path.join(folder, word)).replace("\0", "*")
                if key == "restart_file_base" and re.search(r"[\d\0]$", word):  # by its number
                    found = [*glob.glob(pattern), *glob.glob(f"{pattern}[-_.]*")]
                elif "\0" not in word:
                    found = [os.path.join(folder, word.removesuffix("/LATEST"))]
                elif of_files and re.search(r"\.\w+$", word):  # a name worked out at run time
                    found = glob.glob(pattern)
                else:
                    continue
                for path in map(_normal, filter(os.path.exists, map(os.path.normpath, found))):
                    checkpoint = of_files and not folder.is_relative_to(path)
                    if path.is_file() or (checkpoint and path.is_dir()):
                        yield name, path


def _normal(path: str | Path) -> Path:
    return Path(os.path.normpath(path))
