"""`mfhpc run`: runs a study, or resumes or extends its campaign."""

import argparse
import contextlib
import json
import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

from mfhpc.backends import choice
from mfhpc.backends.mpi import ranks
from mfhpc.backends.profile import load_profile
from mfhpc.campaign.check import cautions_before_running
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.runtime.pause import PauseControl
from mfhpc.campaign.runtime.session import Session
from mfhpc.cli.display import display
from mfhpc.cli.main import FINISHED, PAUSED
from mfhpc.study.reader import load
from mfhpc.study.study import Study, check_seed
from mfhpc.wording.summary import summarise


def main(arguments: argparse.Namespace) -> int:
    with stdout_to_stderr():
        profile = load_profile(arguments.profile)
        name = choice.implied_name(arguments.backend, arguments.scheduler, profile)
        if name == "mpi":
            ranks.join(arguments.study)  # before the study is read, which only rank 0 needs to do
        study = load_study(arguments)
        folder = arguments.out or default_folder(study)
        options = arguments.workers, arguments.scheduler, profile, arguments.dashboard
        warn(study, name, arguments.workers)
        backend = choice.choose(name, folder, *options)
        ceiling = arguments.max_core_hours or profile.max_core_hours
        with display() as show:
            result = Session(
                study, folder, backend, PauseControl(), True, show, ceiling, _requests(arguments)
            ).run()
    words = summarise(result, study.budget.total)
    place = shlex.quote(str(folder))
    words += f"\nStored in {place}." if result.status == "finished" else "\nRun it again to resume."
    print(words, file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(json.dumps(result.to_dict()))
    return FINISHED if result.status == "finished" else PAUSED


def warn(study: Study, backend: str, workers: int | None) -> None:
    """Print warnings before anything is spent. The result repeats those that bear on the answer."""
    for warning in (*cautions_before_running(study), *choice.ignored(backend, workers)):
        print(f"Warning: {warning}", file=sys.stderr)


def _requests(arguments: argparse.Namespace) -> Requests:
    """Return the one-off flags, or none in a requeued job.

    A requeued job has the same flags, which must not redo or vouch for anything further.
    """
    if int(os.environ.get("SLURM_RESTART_COUNT", 0)):
        return Requests()
    return Requests(arguments.redo_errors, arguments.accept_changes)


def load_study(arguments: argparse.Namespace) -> Study:
    study = load(arguments.study)
    if arguments.seed is not None:
        study.seed = check_seed(arguments.seed)
    return study


def default_folder(study: Study) -> Path:
    assert study.path is not None
    stem = study.path.stem
    return study.path.with_name("campaign" if stem.lower() == "study" else f"{stem}-campaign")


@contextlib.contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Send standard output to standard error within the block.

    Standard output is for the result alone, whatever a model prints, even from C.
    """
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
