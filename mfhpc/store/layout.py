"""The names in a campaign folder."""

import json
from pathlib import Path
from typing import Any

from mfhpc.errors import CampaignError, StudyError

FORMAT_VERSION = 2

RESULTS = "results.zarr"
SAMPLE = "sample"  # a group within it
JOURNAL = "journal"
RUNS = "runs"
LOCK = "lock"
STATUS = "status.json"
STOP = "stop"
OWN_NAMES = (RESULTS, JOURNAL, RUNS, LOCK, STATUS, STOP, "logs", "tls")

# The second dimension of the columns that have one.
_DIMENSIONS = {"x": "input", "u": "normal", "outputs": "output", "gradient": "input"}
STATUS_NAMES = ("ok", "crashed", "timeout", "no_value", "killed")


def dimensions(column: str) -> list[str]:
    """Return the names of a column's dimensions."""
    return ["evaluation", *([_DIMENSIONS[column]] if column in _DIMENSIONS else [])]


def read_attributes(folder: Path) -> dict[str, Any]:
    """Read the attributes of the store's root, without importing Zarr.

    Raise if the folder holds no campaign, a damaged one, or one in a newer format.
    """
    file = folder / RESULTS / "zarr.json"
    try:
        attributes = json.loads(file.read_bytes())["attributes"]
        version = attributes["format_version"]
    except (FileNotFoundError, NotADirectoryError):
        problem = "holds no campaign. Give the folder that `mfhpc run` wrote to."
        raise StudyError(problem, file=folder) from None
    except (ValueError, KeyError) as error:
        raise CampaignError(f"{file} is damaged ({error!r}). Restore it from a backup.") from None
    if version > FORMAT_VERSION:
        raise StudyError(
            f"was written in store format {version} by a newer mfhpc; this one reads formats "
            f"up to {FORMAT_VERSION}. Upgrade mfhpc.",
            file=folder,
        )
    return attributes
