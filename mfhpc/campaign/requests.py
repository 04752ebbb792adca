"""What a user may ask of a stored campaign, beyond going on."""

from typing import NamedTuple


class Requests(NamedTuple):
    """The flags --redo-errors and --accept-changes."""

    redo_errors: bool = False
    accept_changes: bool = False
