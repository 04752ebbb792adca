"""Finds the files that a command fetches from the study itself. A copy would be in its way."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from mfhpc.text import read_head

_SCRIPT_BYTES = 2**16
_OWN_FOLDER = re.compile(
    r"(dirname|realpath|readlink)\b.{0,20}\$\{?0|\$\{0%|BASH_SOURCE|__file__|argv\[0\]"
)
_MAKES_FILES = re.compile(
    r"\b(ln|cp|rsync|mkdir|makedirs|symlink(_to)?|copy(2|file|tree)?)\b(?!\(\))|>>"
)
_TAKES_ALL = re.compile(r"\b(ln|cp|rsync) .*(\$|\}\}).*/(\*|\.)[\"']? ")
_COMMENT = re.compile(r"^[ \t]*+#.*", re.MULTILINE)


def fetchers(
    words: Sequence[str], scripts: Iterable[Path], templates: Iterable[Path], directory: Path
) -> dict[str, str]:
    """Return, by name, the text of each command or script that may fetch files from the study.

    These are the ones that both make files and know the way to the study.

    `scripts` run where they lie in the study, and `templates` in the run folder.
    """
    study = re.compile(rf"{re.escape(str(directory))}|\{{\{{ *study_dir", re.IGNORECASE)
    scripts = list(scripts)
    command = " ".join(word for word in words if Path(word) not in scripts)
    found = {"the command": command} if study.search(command) else {}
    for path in [*scripts, *templates]:
        text = _COMMENT.sub("", read_head(path, _SCRIPT_BYTES))
        at_home = path in scripts and _OWN_FOLDER.search(text)
        if "\0" not in text and (study.search(command) or study.search(text) or at_home):
            found[path.name] = text
    return {name: text for name, text in found.items() if _MAKES_FILES.search(text)}


def fetches(text: str, name: str) -> bool:
    """Return whether one of the `fetchers` deals with this entry at the top of the run folder."""
    named = re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w.-])", text)
    return bool(named or _TAKES_ALL.search(text))
