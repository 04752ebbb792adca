"""A study as plain data, to be stored with its campaign and compared on resume."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfhpc.result import plain
from mfhpc.simulators import Simulator
from mfhpc.study.model import Model
from mfhpc.study.study import Study
from mfhpc.text import read_text

_TEXT_BYTES = 2**20


def describe(study: Study) -> dict[str, Any]:
    return plain(
        {
            "seed": study.seed,
            "inputs": study.inputs.describe(),
            "input_order": list(study.inputs.sizes),
            "correlation": sorted([*sorted(pair[:2]), pair[2]] for pair in study.inputs.pairs),
            "models": {
                name: _describe_model(model, study.simulators[name])
                for name, model in study.models.items()
            },
            "method": {"name": study.method, **study.options.model_dump()},
            "budget": study.budget.model_dump(),
        }
    )


def _describe_model(model: Model, simulator: Simulator) -> dict[str, Any]:
    outputs = zip(model.outputs.items(), model.limits, strict=True)
    paths = [*simulator.files(), *simulator.setting.files]
    return {
        **simulator.describe(),
        **model.keys.model_dump(),
        "outputs": {name: {**out.model_dump(), **lim.model_dump()} for (name, out), lim in outputs},
        "files": {_label(file, model.directory): _digest(file) for file in _walk(paths)},
    }


def _walk(paths: list[Path]) -> Iterator[Path]:
    for path in paths:
        found = sorted(path.rglob("*")) if path.is_dir() else [path]
        yield from (file for file in found if file.is_file() and "__pycache__" not in file.parts)


def _label(file: Path, directory: Path) -> str:
    """Relative where possible, so that a study can move together with its files."""
    return str(file.relative_to(directory) if file.is_relative_to(directory) else file)


def _digest(file: Path) -> str:
    if file.stat().st_size <= _TEXT_BYTES:
        text = read_text(file)
        if "\0" not in text and "\ufffd" not in text:  # saving text another way is no change
            return hashlib.sha256(text.encode()).hexdigest()
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
