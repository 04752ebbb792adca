"""Finds the repository's folders that a wheel carries as data."""

from pathlib import Path


def shipped(name: str) -> Path:
    """Return the folder of this name: the installed copy, or else the one in the repository."""
    package = Path(__file__).parent
    installed = package / "data" / name
    return installed if installed.is_dir() else package.parent / name
