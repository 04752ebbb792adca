"""Files that a solver needs unchanged in its run folder."""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from mfhpc.simulators.base import Run
from mfhpc.simulators.files.paths import files_under

LINK_BYTES = 2**20


@dataclass
class CopiedFile:
    """A file that is put into each run folder unchanged.

    A large file is linked. A small one is copied, so that a solver cannot write to it.
    """

    source: Path
    target: Path  # in the run folder
    link_above: int | None = None  # bytes, if not `LINK_BYTES`

    def write(self, run: Run) -> None:
        path = run.folder / self.target
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        if self.source.stat().st_size > (self.link_above or LINK_BYTES):
            path.symlink_to(self.source)
        else:
            shutil.copy(self.source, path)


def copies(source: Path, target: Path) -> Iterator[CopiedFile]:
    """Yield a `CopiedFile` for a file, or for each file in a folder.

    A folder is copied file by file, so that what a run adds to it stays with the run.
    """
    for path in files_under(source):
        yield CopiedFile(path, target / path.relative_to(source))
