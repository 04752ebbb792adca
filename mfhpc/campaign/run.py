"""`mfhpc.run`, which runs a study from Python."""

import contextlib
import os
import shutil
import signal
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mfhpc.backends import choice
from mfhpc.backends.profile import load_profile
from mfhpc.campaign.ignored import ignored_settings
from mfhpc.campaign.notebook import notebook_progress
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.runtime.pause import PauseControl
from mfhpc.campaign.runtime.session import Session
from mfhpc.errors import StudyError
from mfhpc.result import Result
from mfhpc.simulators.python import Python
from mfhpc.store import layout
from mfhpc.study.reader import load
from mfhpc.study.study import Study


def run(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    backend: str | None = None,
    workers: int | None = None,
    client: Any = None,
    profile: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    redo_errors: bool = False,
    accept_changes: bool = False,
) -> Result:
    """Run a study, or the study in a file.

    With `out`, the campaign is stored in that folder, and running again resumes or extends it.
    The backend is `serial`, unless `workers` implies `local` or `client` implies `dask`.
    `profile` is a site profile: a file, or its keys. With backend `mpi` this returns only on rank
    0; the other ranks work for it until the script ends.
    `redo_errors` repeats the stored runs that ended in an error. `accept_changes` vouches that an
    edited model computes what it did.
    In a notebook it shows its progress.
    Ctrl-C pauses the campaign and then raises `KeyboardInterrupt` as usual.
    """
    study = study if isinstance(study, Study) else load(study)
    site = load_profile(profile)
    implied = "dask" if site.scheduler else "local" if workers or site.workers else "serial"
    backend = backend or ("dask" if client is not None else site.backend or implied)
    if out is None and choice.check_name(backend) == "slurm":
        raise StudyError("slurm needs a folder that the nodes share. Give out=.", "backend")
    control = PauseControl()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(_scratch()) if out is None else out)
        engine = choice.choose(backend, folder, workers, client, site)
        for warning in (*ignored_settings(study), *choice.ignored(backend, workers)):
            warnings.warn(warning, stacklevel=2)
        stored = out is not None or bool(study.reuse)  # earlier runs are copied into a store
        for simulator in study.simulators.values():
            if out is not None and isinstance(simulator, Python):
                stack.enter_context(simulator.in_use())
        ceiling, requests = site.max_core_hours, Requests(redo_errors, accept_changes)
        show = stack.enter_context(notebook_progress())
        result = Session(study, folder, engine, control, stored, show, ceiling, requests).run()
    if control.signal is not None:
        signal.raise_signal(control.signal)
    return result


@contextlib.contextmanager
def _scratch() -> Iterator[str]:
    """Yield a temporary folder, which stays only if it holds run folders that the user may want."""
    folder = Path(tempfile.mkdtemp(prefix="mfhpc-"))
    try:
        yield str(folder)
    finally:
        if not any((folder / layout.RUNS / kept).exists() for kept in ("failed", "ok")):
            shutil.rmtree(folder, ignore_errors=True)
