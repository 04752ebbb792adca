"""`mfhpc submit`: runs a study as a Slurm job that requeues itself."""

import argparse
import os
import shlex
import shutil
import sys

from mfhpc.backends.choice import check_name
from mfhpc.backends.profile import find_profile, load_profile
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.backends.slurm.submission.submit import Submission
from mfhpc.campaign.requests import Requests
from mfhpc.campaign.resume.assessment import assess
from mfhpc.campaign.resume.opening import check_folder
from mfhpc.campaign.runtime.session import check_budget
from mfhpc.cli.main import FINISHED
from mfhpc.cli.run import default_folder, load_study, stdout_to_stderr, warn
from mfhpc.errors import StudyError
from mfhpc.store import layout
from mfhpc.store.store import Snapshot


def main(arguments: argparse.Namespace) -> int:
    profile = load_profile(arguments.profile)
    backend = check_name(arguments.backend or profile.backend or "slurm")
    if arguments.workers is not None and arguments.workers < 1:
        raise StudyError(f"must be at least 1 (got {arguments.workers}).", "workers")
    with stdout_to_stderr():
        study = load_study(arguments)
    check_budget(study)
    warn(study, backend, arguments.workers)
    folder = arguments.out or default_folder(study)
    check_folder(folder)
    passed = {
        "--profile": arguments.profile and os.path.abspath(find_profile(arguments.profile)),
        "--workers": arguments.workers,
        "--seed": arguments.seed,
        "--max-core-hours": arguments.max_core_hours,
    }
    options = [str(word) for pair in passed.items() if pair[1] is not None for word in pair]
    flags = {"--redo-errors": arguments.redo_errors, "--accept-changes": arguments.accept_changes}
    options += [flag for flag, given in flags.items() if given]
    if (folder / layout.RESULTS).exists():  # a refusal should not wait in the queue
        assess(study, folder, Snapshot(folder), Requests(*flags.values()))
    submission = Submission(
        study, folder, profile, backend, arguments.workers, options, arguments.sbatch
    )
    if arguments.dry_run:
        submission.pools()
        print(submission.script(), end="")
        try:
            for warning in submission.warnings() if shutil.which("sbatch") else ():
                _warn(warning)
        except StudyError as refusal:
            _warn(str(refusal))
        return FINISHED
    job, place = submission.submit(_warn), shlex.quote(str(folder))
    print(f"Submitted job {job}. Its log will be {Jobs(folder).log(job)}")
    print(f"  mfhpc status {place}\n  mfhpc stop {place}")
    return FINISHED


def _warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr, flush=True)
