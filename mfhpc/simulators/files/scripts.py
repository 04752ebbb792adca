"""Finds the other files of a study that a script imports, runs or loads."""

import ast
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from mfhpc.simulators.files.calls import called, files_read, programs_started, texts
from mfhpc.text import read_head, read_text

_LARGEST = 2**22  # bytes of a script
_SCRIPTS = re.compile(r"[\w./+-]*\w\.(?:py|sh|bash|awk|pl|tcl|m|jl|R)\b")
_PLACEHOLDER = re.compile(r"\{\{[^{}]*\}\}")
_MODULES = re.compile(r"\s-m\s+([\w.]+)")
_SOURCED = re.compile(r"^\s*(?:source|\.)\s.*?([\w./+-]+)[\"']?\s*$", re.MULTILINE)


def parse_python(file: Path) -> ast.Module | None:
    """Return a file's syntax tree, or None if it is too large, in another language or invalid."""
    if file.stat().st_size > _LARGEST:
        return None
    if file.suffix.lower() != ".py" and not re.match("#!.*python", read_head(file, 256)):
        return None
    text = read_text(file)
    # A template may be valid only once it is filled in, so its placeholders become names.
    for source in (text, _PLACEHOLDER.sub(lambda found: f"_{found[0].encode().hex()}", text)):
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(source)
        except (SyntaxError, ValueError, RecursionError):
            continue
    return None


def with_imports(files: Iterable[Path], folders: Iterable[Path] = ()) -> list[Path]:
    """Return the files, and then all that they bring in from beside them or from `folders`."""
    found = dict.fromkeys(files)
    waiting = [(file, [*folders, file.parent]) for file in found]
    for file, roots in waiting:
        if (tree := parse_python(file)) is not None:
            roots = [*roots, *_added_to_path(tree, file.parent)]
            near = [
                *_imports(tree, file, roots),
                *(root / name for root in roots for name in files_read(tree)),
            ]
            near += _scripts_in(programs_started(tree), roots)
        else:
            near = list(_named_scripts(file, roots))
        for path in near:
            if path not in found and path.is_file():
                found[path] = None
                waiting.append((path, roots))
    return list(found)


def module_files(name: str, roots: Iterable[Path]) -> Iterator[Path]:
    """Yield the files that importing `name` may run.

    A package may import any of its own files by name.
    """
    parts = name.split(".")
    for root in roots if all(map(str.isidentifier, parts)) else ():
        for end in range(1, len(parts) + 1):
            stem = root.joinpath(*parts[:end])
            yield stem.with_suffix(".py")
            if (stem / "__init__.py").is_file():
                yield from sorted(stem.rglob("*.py"))


def _added_to_path(tree: ast.Module, folder: Path) -> list[Path]:
    """Return the folders that the source adds to `sys.path`."""
    changes = (
        n for n in ast.walk(tree) if isinstance(n, ast.Call) and "sys.path." in ast.unparse(n.func)
    )
    paths = ((folder / text.lstrip("/")).resolve() for node in changes for text in texts(node))
    return [path for path in paths if path.is_dir()]


def _imports(tree: ast.Module, file: Path, roots: list[Path]) -> Iterator[Path]:
    for node in ast.walk(tree):
        names, where = [], roots
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [
                ".".join(filter(None, [node.module, alias.name.strip("*")])) for alias in node.names
            ]
            where = list(file.parents)[node.level - 1 : node.level] if node.level else roots
        elif called(node) in ("import_module", "__import__"):
            names = texts(node)
        for name in names:
            yield from module_files(name, where)


def _named_scripts(file: Path, roots: list[Path]) -> Iterator[Path]:
    """Yield the possible paths of the scripts that a shell script names."""
    if file.stat().st_size <= _LARGEST and (file.suffix == ".sh" or read_head(file, 2) == "#!"):
        yield from _scripts_in(read_text(file), roots)


def _scripts_in(commands: str, roots: list[Path]) -> Iterator[Path]:
    """Yield the possible paths of the scripts in shell commands, however their folder is spelt."""
    for name in (*_SCRIPTS.findall(commands), *_SOURCED.findall(commands)):
        parts = [part for part in Path(name).parts if part not in ("/", "..")]
        yield from (root.joinpath(*parts[i:]) for root in roots for i in range(len(parts)))
    yield from modules_run(commands, roots)


def modules_run(commands: str, roots: list[Path]) -> Iterator[Path]:
    """Yield the files behind each `python -m name` in the commands."""
    for module in _MODULES.findall(commands):
        yield from filter(Path.is_file, module_files(module, roots))
