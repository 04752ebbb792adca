"""Text with {{name}} placeholders for inputs."""

import re
from pathlib import Path

from mfhpc.errors import StudyError
from mfhpc.simulators.base import Run, Setting
from mfhpc.simulators.files.paths import expand, files_under, place
from mfhpc.text import decode, find_name, suggest

# {{name}}, {{z[0]}}, or {{name:.8e}} for a solver whose fields have a fixed width.
_PLACEHOLDER = re.compile(r"\{\{[ \t]*([^\W\d][^{}:\n]*?)[ \t]*(?::([^{}\n]+))?\}\}")


class Template:
    """Numbers are written with all their digits. A vector gives its entries, space-separated."""

    def __init__(self, text: str, setting: Setting, ranks: int = 1, separator: str = " ") -> None:
        self._separator = separator
        self._parts: list[str | tuple[slice, str] | None] = []  # None stands for the run folder
        fixed = {"study_dir": setting.directory, "ranks": ranks, "threads": setting.threads}
        pieces = _PLACEHOLDER.split(text)
        columns = _columns(setting) if len(pieces) > 1 else {}
        for before, given, style in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=False):
            self._parts.append(before)
            name = given if given in columns else find_name(given, [*columns, *fixed, "run_dir"])
            if name is None:
                choices = suggest(given, [*setting.inputs, *fixed, "run_dir"])
                raise StudyError(f"{{{{{given}}}}} is not an input. {choices}")
            if name in columns:
                self._parts.append((columns[name], _checked(style or "")))
            else:
                self._parts.append(str(fixed[name]) if name in fixed else None)
        self._parts.append(pieces[-1])

    def render(self, run: Run) -> str:
        return "".join(_render(part, run, self._separator) for part in self._parts)

    def arguments(self, run: Run) -> list[str]:
        """As command-line arguments: a vector that stands alone gives one for each entry."""
        filled = [part for part in self._parts if part != ""]
        alone = len(filled) == 1 and isinstance(filled[0], tuple)
        return self.render(run).split() if alone else [self.render(run)]


class TemplateFile:
    """A file that is read once, when the study is, and written into each run folder."""

    def __init__(self, name: str, setting: Setting, ranks: int = 1) -> None:
        self.source = setting.directory / name
        inside = not Path(name).is_absolute() and ".." not in Path(name).parts
        self.target = Path(name if inside else self.source.name)
        data, self._mode = _read_bytes(self.source), self.source.stat().st_mode
        text = decode(data)
        self._binary = data if "\0" in text else None
        try:
            self._template = Template("" if self._binary else text, setting, ranks)
        except StudyError as error:
            raise StudyError(f"in {name}, {error.problem}") from None

    def write(self, run: Run) -> None:
        path = run.folder / self.target
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # it may be a link to one of the user's files
        path.write_bytes(self._binary or self._template.render(run).encode())
        if self._mode & 0o100:
            path.chmod(self._mode | 0o600)


def template_files(names: list[str], setting: Setting, ranks: int = 1) -> list[TemplateFile]:
    """One for each file that `names` stand for. A folder keeps its layout."""
    templates = {}
    for path in expand(names, setting.directory):
        for file in files_under(path):
            name = (
                file.relative_to(setting.directory)
                if file.is_relative_to(setting.directory)
                else file
            )
            templates[file] = TemplateFile(str(name), setting, ranks)
            templates[file].target = place(path, setting.directory) / file.relative_to(path)
    return list(templates.values())


def read_source(path: Path) -> str:
    return decode(_read_bytes(path))


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"{path} cannot be read ({error.strerror}). Correct the path.") from None


def _columns(setting: Setting) -> dict[str, slice]:
    columns = {name: slice(i, i + 1) for i, name in enumerate(setting.columns)}
    for name, size in setting.inputs.items():
        if size is not None:
            start = columns[f"{name}[0]"].start
            columns[name] = slice(start, start + size)
    return columns


def _checked(style: str) -> str:
    try:
        format(1.0, style)
    except ValueError:
        raise StudyError(f"':{style}' is no number format. Write, say, ':.12e'.") from None
    return style


def _render(part: str | tuple[slice, str] | None, run: Run, separator: str) -> str:
    if part is None:
        return str(run.folder)
    if isinstance(part, str):
        return part
    return separator.join(format(value, part[1]) for value in run.x[part[0]].tolist())
