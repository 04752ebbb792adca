"""`mfhpc run`"""

import argparse
import contextlib
import json
import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

from mfhpc.backends import choice
from mfhpc.campaign.control import Control
from mfhpc.campaign.session import Session
from mfhpc.cli.display import display
from mfhpc.cli.main import FINISHED, PAUSED
from mfhpc.cli.summary import summarise
from mfhpc.study.reader import load
from mfhpc.study.study import Study, check_seed


def main(arguments: argparse.Namespace) -> int:
    with _stdout_to_stderr():
        study = load(arguments.study)
        if arguments.seed is not None:
            study.seed = check_seed(arguments.seed)
        folder = arguments.out or default_folder(study)
        name = arguments.backend or ("dask" if arguments.scheduler else "local")
        backend = choice.choose(name, folder, arguments.workers, arguments.scheduler)
        with display() as show:
            result = Session(study, folder, backend, Control(), show=show).run()
    words = summarise(result, study.budget.total)
    place = shlex.quote(str(folder))
    words += f"\nStored in {place}." if result.status == "finished" else "\nRun it again to resume."
    print(words, file=sys.stderr if arguments.json else sys.stdout)
    if arguments.json:
        print(json.dumps(result.to_dict()))
    return FINISHED if result.status == "finished" else PAUSED


def default_folder(study: Study) -> Path:
    assert study.path is not None
    stem = study.path.stem
    return study.path.with_name("campaign" if stem.lower() == "study" else f"{stem}-campaign")


@contextlib.contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Standard output is for the result alone, whatever a model prints, even from C."""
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
