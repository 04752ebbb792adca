"""What a script brings in: the study's other files that it imports, runs or loads."""

import ast
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from mfhpc.text import read_head, read_text

_LARGEST = 2**22  # bytes of a script
_SCRIPTS = re.compile(r"[\w./+-]*\w\.(?:py|sh|bash|awk|pl|tcl|m|jl|R)\b")
_PLACEHOLDER = re.compile(r"\{\{[^{}]*\}\}")
_LOADERS = re.compile(r"load\w*|read\w*|genfromtxt|fromfile")


def parse_python(file: Path) -> ast.Module | None:
    """None for a file in another language, or one that is not valid Python."""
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
    """The files, then all that they bring in from beside them or from `folders`."""
    found = dict.fromkeys(files)
    waiting = [(file, [*folders, file.parent]) for file in found]
    for file, roots in waiting:
        if (tree := parse_python(file)) is not None:
            roots = [*roots, *_added_to_path(tree, file.parent)]
            near = [*_imports(tree, file, roots), *_loaded(tree, roots)]
        else:
            near = list(_named_scripts(file, roots))
        for path in near:
            if path not in found and path.is_file():
                found[path] = None
                waiting.append((path, roots))
    return list(found)


def module_files(name: str, roots: Iterable[Path]) -> Iterator[Path]:
    """The files that importing `name` may run. A package may import any of its own by name."""
    parts = name.split(".")
    for root in roots if all(map(str.isidentifier, parts)) else ():
        for end in range(1, len(parts) + 1):
            stem = root.joinpath(*parts[:end])
            yield stem.with_suffix(".py")
            if (stem / "__init__.py").is_file():
                yield from sorted(stem.rglob("*.py"))


def _texts(node: ast.AST) -> list[str]:
    constants = (part.value for part in ast.walk(node) if isinstance(part, ast.Constant))
    return [
        text
        for text in constants
        if isinstance(text, str) and re.fullmatch(r"[^\0\n]{1,200}", text)
    ]


def _called(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return str(getattr(function, "attr", "") or getattr(function, "id", ""))


def _added_to_path(tree: ast.Module, folder: Path) -> list[Path]:
    changes = (
        n for n in ast.walk(tree) if isinstance(n, ast.Call) and "sys.path." in ast.unparse(n.func)
    )
    paths = ((folder / text.lstrip("/")).resolve() for node in changes for text in _texts(node))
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
        elif _called(node) in ("import_module", "__import__"):
            names = _texts(node)
        for name in names:
            yield from module_files(name, where)


def _loaded(tree: ast.Module, roots: list[Path]) -> Iterator[Path]:
    """Data that a module reads as it is imported. What its functions read may be their own logs."""
    for statement in tree.body:
        if isinstance(statement, ast.Assign | ast.AnnAssign | ast.With):
            text = ast.unparse(statement)
            reads = any(_LOADERS.fullmatch(_called(node)) for node in ast.walk(statement))
            if reads and not re.search(r"\b(write|dump|save)\w*\(", text):
                yield from (root / name for root in roots for name in _texts(statement))


def _named_scripts(file: Path, roots: list[Path]) -> Iterator[Path]:
    """Those that a shell script names, however it spells the way to its own folder."""
    if file.stat().st_size > _LARGEST or not (file.suffix == ".sh" or read_head(file, 2) == "#!"):
        return
    for name in _SCRIPTS.findall(read_text(file)):
        parts = [part for part in Path(name).parts if part not in ("/", "..")]
        yield from (root.joinpath(*parts[i:]) for root in roots for i in range(len(parts)))
