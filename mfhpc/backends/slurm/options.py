"""The sbatch options that followed `mfhpc submit --`, and which of them later jobs inherit."""

import os
import shlex
from collections.abc import Iterator, Sequence

VARIABLE = "MFHPC_SBATCH_OPTIONS"  # the batch script passes them on in this

_SHORT = {
    "-A": "--account",
    "-b": "--begin",
    "-C": "--constraint",
    "-d": "--dependency",
    "-H": "--hold",
    "-M": "--clusters",
    "-p": "--partition",
    "-q": "--qos",
    "-W": "--wait",
    "-x": "--exclude",
}
# Worker jobs inherit where a job runs and who pays, but not its size, time or mail.
_PLACE = (
    "--account",
    "--clusters",
    "--comment",
    "--constraint",
    "--exclude",
    "--export",
    "--partition",
    "--qos",
    "--reservation",
    "--wckey",
)
_FIRST_JOB_ONLY = ("--begin", "--clusters", "--dependency", "--hold", "--wait")


def inherited() -> list[str]:
    """Return the sbatch options with which the job that we are in was submitted."""
    return shlex.split(os.environ.get(VARIABLE, ""))


def for_workers(words: Sequence[str]) -> dict[str, str]:
    """Return the options that worker jobs inherit, as values by long name."""
    return {name: value for name, value, _ in _parse(words) if name in _PLACE}


def for_successor(words: Sequence[str]) -> list[str]:
    """Return the options that the campaign's next job inherits, as they were typed."""
    return [
        word for name, _, typed in _parse(words) if name not in _FIRST_JOB_ONLY for word in typed
    ]


def clusters(words: Sequence[str]) -> list[str]:
    """Return the clusters that a job with these options may have gone to."""
    named = [value for name, value, _ in _parse(words) if name == "--clusters"]
    named += [os.environ.get(name, "") for name in ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")]
    return [name for name in ",".join(named).split(",") if name not in ("", "all")]


def _parse(words: Sequence[str]) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each option's long name, its value, and the words that it was typed as."""
    groups: list[list[str]] = []
    for word in words:
        if word.startswith("-") or not groups:
            groups.append([])
        groups[-1].append(word)
    for typed in groups:
        if typed[0].startswith("--"):
            name, _, value = typed[0].partition("=")
            # sbatch takes any abbreviation that is not ambiguous.
            meant = {known for known in (*_PLACE, *_FIRST_JOB_ONLY) if known.startswith(name)}
            name = meant.pop() if len(meant) == 1 else name
        else:
            name, value = _SHORT.get(typed[0][:2], typed[0][:2]), typed[0][2:]
        yield name, value or " ".join(typed[1:]), typed
