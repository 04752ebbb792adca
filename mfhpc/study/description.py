"""Describes a study as plain data, to be stored with its campaign and compared on resume."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mfhpc.result import plain
from mfhpc.simulators import Simulator
from mfhpc.simulators.files.scripts import modules_run, parse_python, with_imports
from mfhpc.simulators.python import Python
from mfhpc.simulators.python.source import essence
from mfhpc.study.model import Model
from mfhpc.study.study import Study
from mfhpc.text import read_text

_TEXT_BYTES = 2**20


def describe(study: Study) -> dict[str, Any]:
    distributions, correlation = study.inputs.distributions, study.inputs.correlation
    return plain(
        {
            "title": study.title,
            "seed": study.seed,
            "inputs": study.inputs.describe(),
            "inputs_as_typed": study.inputs.as_typed,
            "input_order": list(study.inputs.sizes),
            "units": study.inputs.units,
            "descriptions": study.inputs.descriptions,
            "fits": {
                name: distribution.fit.describe()
                for name, distribution in distributions.items()
                if distribution.fit
            },
            "correlation": _sorted_pairs(correlation.pairs),
            "correlation_as_typed": None
            if correlation.kind == "normal"
            else {"kind": correlation.kind, "pairs": _sorted_pairs(correlation.typed)},
            "models": {
                name: _describe_model(model, study.simulators[name])
                for name, model in study.models.items()
            },
            "method": {"name": study.method, **study.options.model_dump()},
            "budget": study.budget.model_dump(),
            "reuse": study.reuse,
            "questions": study.questions.model_dump(exclude_defaults=True),
        }
    )


def _sorted_pairs(pairs: Iterable[tuple[str, str, float]]) -> list[list[Any]]:
    return sorted([*sorted(pair[:2]), pair[2]] for pair in pairs)


def _describe_model(model: Model, simulator: Simulator) -> dict[str, Any]:
    """Describe a model by its keys, its outputs and limits, and a digest of each of its files."""
    outputs = zip(model.outputs.items(), model.limits, strict=True)
    own = simulator.files() if isinstance(simulator, Python) else []
    called = simulator.entry_points() if isinstance(simulator, Python) else set()
    files = model_files(simulator)
    # A helper may use any function of the file that imports it.
    names = "".join(
        essence(tree) for f in files.values() if f not in own and (tree := parse_python(f))
    )
    return {
        **simulator.describe(),
        **model.keys.model_dump(),
        "outputs": {name: {**out.model_dump(), **lim.model_dump()} for (name, out), lim in outputs},
        "files": {
            label: _digest(
                file,
                called
                if file in own
                and f"import {file.stem}" not in names
                and f"from {file.stem} " not in names
                else (),
            )
            for label, file in files.items()
        },
    }


def model_files(simulator: Simulator) -> dict[str, Path]:
    """Return every file that the model's result depends on, by the name it is stored under."""
    setting = simulator.setting
    roots = [setting.directory]
    modules = modules_run(" ".join(getattr(simulator.keys, "command", ())), roots)
    files = with_imports(_walk([*simulator.files(), *setting.files, *modules]), roots)
    return {_label(file, setting.directory): file for file in files}


def _digest(file: Path, entry_points: Iterable[str]) -> str:
    """Digest a file. Of a Python file, only the code that `entry_points` can reach counts."""
    if (tree := parse_python(file)) is None:
        return text_digest(file)
    return hashlib.sha256(essence(tree, entry_points).encode()).hexdigest()


def _walk(paths: list[Path]) -> Iterator[Path]:
    """Yield the files at and below these paths, without any campaign that lies among them."""
    for path in paths:
        if path.is_file():
            yield path
        elif path.name != "__pycache__" and not (path / "results.zarr").exists():
            inside = sorted(path.iterdir()) if path.is_dir() else []
            loops = [
                p for p in inside if p.is_symlink() and path.resolve().is_relative_to(p.resolve())
            ]
            yield from _walk([p for p in inside if p not in loops])


def _label(file: Path, directory: Path) -> str:
    """Name a file, relative to `directory` if possible, so that a study can move with its files."""
    return str(file.relative_to(directory) if file.is_relative_to(directory) else file)


def text_digest(file: Path) -> str:
    """Digest a file as text, whatever its encoding and line ends, unless it is binary or large."""
    if file.stat().st_size <= _TEXT_BYTES:
        text = read_text(file)
        if "\0" not in text and "\ufffd" not in text:  # saving text another way is no change
            return hashlib.sha256(text.encode()).hexdigest()
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
