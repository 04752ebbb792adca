"""Finds the files that a study names: one by one, by their folder, or with wildcards."""

import glob
from collections.abc import Iterable, Iterator
from pathlib import Path

from mfhpc.errors import StudyError


def expand(names: Iterable[str], directory: Path) -> list[Path]:
    """The files and folders that `names` stand for, in order and each once."""
    paths: list[Path] = []
    for name in names:
        if (directory / name).exists():  # a real name may hold [ or *
            found = [name]
        else:
            found = sorted(glob.glob(name, root_dir=directory, recursive=True))
        if not found:
            lack = "matches nothing" if glob.has_magic(name) else "does not exist"
            raise StudyError(f"'{name}' {lack} in {directory}. Correct the path.")
        paths += [directory / each for each in found if Path(each).name != "__pycache__"]
    return list(dict.fromkeys(paths))


def files_under(path: Path) -> Iterator[Path]:
    """The file itself, or all those in a folder and its subfolders."""
    for found in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if found.is_file() and "__pycache__" not in found.parts:
            yield found


def place(path: Path, directory: Path) -> Path:
    """Where `path` goes in a run folder: as it lies in the study's, or else at the top."""
    inside = path.is_relative_to(directory) and ".." not in path.parts
    return path.relative_to(directory) if inside else Path(path.name)
