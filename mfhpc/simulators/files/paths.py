"""Finds the files that a study names: one by one, by their folder, or with wildcards."""

import glob
from collections.abc import Iterable, Iterator
from pathlib import Path

from mfhpc.errors import StudyError

_CAMPAIGN_MARK = "results.zarr"


def expand(names: Iterable[str], directory: Path) -> list[Path]:
    """Return the files and folders that `names` stand for, in order and each once."""
    paths: list[Path] = []
    for name in names:
        if (directory / name).exists():  # a real name may hold [ or *
            paths.append(directory / name)
            continue
        found = [
            directory / match
            for match in sorted(glob.glob(name, root_dir=directory, recursive=True))
            if not any(_is_litter(directory / p) for p in (Path(match), *Path(match).parents[:-1]))
        ]
        if not found:
            lack = "matches nothing" if glob.has_magic(name) else "does not exist"
            raise StudyError(f"'{name}' {lack} in {directory}. Correct the path.")
        paths += found
    return list(dict.fromkeys(paths))


def files_under(path: Path) -> Iterator[Path]:
    """Yield the file itself, or all those in a folder and its subfolders."""
    for found in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if found.is_file() and "__pycache__" not in found.parts:
            yield found


def lay_out(paths: Iterable[Path], directory: Path) -> dict[Path, Path]:
    """Map each of `paths`, and each file and folder below them, to its place in a run folder."""
    places: dict[Path, Path] = {}
    for path in paths:
        top = place(path, directory)
        for found in [] if path in places else _walk(path, frozenset()):
            places[found] = top / found.relative_to(path)
    return places


def place(path: Path, directory: Path) -> Path:
    """Return where `path` goes in a run folder: as it lies in the study's, or else at the top."""
    if path.is_relative_to(directory) and ".." not in path.relative_to(directory).parts:
        return path.relative_to(directory)
    return Path(path.resolve().name if path.name == ".." else path.name)


def _walk(path: Path, above: frozenset[Path]) -> Iterator[Path]:
    """Yield a path and all that lies below it.

    It follows links, since cases often share a mesh that way, but never in a circle.
    """
    if path.is_file():
        yield path
    elif path.is_dir() and path.resolve() not in above:
        yield path
        for child in sorted(path.iterdir()):
            if not _is_litter(child):
                yield from _walk(child, above | {path.resolve()})


def _is_litter(path: Path) -> bool:
    """Return whether a path appears beside a study as it runs, and so is no part of a model."""
    return path.name in ("__pycache__", ".git") or (path / _CAMPAIGN_MARK).exists()
