"""What the trial job has found, in a file that the job writes and its submitter reads."""

import json
from pathlib import Path
from typing import Literal, NamedTuple

from mfhpc.store import durable

TOPICS = ("shared folder", "environment", "launcher", "GPUs", "submitting from a node", "workers")
_NAME = "findings.json"

Verdict = Literal["ok", "note", "FAILED"]  # a note is of what this profile can do without


class Finding(NamedTuple):
    """The verdict on one topic, with its explanation."""

    topic: str
    verdict: Verdict
    text: str


def write(folder: Path, findings: list[Finding]) -> None:
    durable.replace(folder / _NAME, json.dumps(findings).encode(), sync=False)


def read(folder: Path) -> list[Finding]:
    if _NAME not in [file.name for file in folder.iterdir()]:  # listing refreshes NFS's cache
        return []
    return [Finding(*row) for row in json.loads((folder / _NAME).read_bytes())]
