"""The runs that this machine has sent to a server, and that it has not yet answered.

The protocol cannot cancel a run, or say whether one has begun. But a server begins its runs in
the order in which they came, so a run may be waiting only while one ahead of it is unanswered.
Each run holds a locked file, its ticket, which other workers can see and a dead one cannot hold.
"""

import contextlib
import fcntl
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit


class Ticket:
    """One run's place in the line for a server."""

    def __init__(self, folder: Path, server: str) -> None:
        self._ahead = set(folder.glob(f"{server}*"))
        self._descriptor, self._path = tempfile.mkstemp(prefix=server, dir=folder)
        fcntl.flock(self._descriptor, fcntl.LOCK_EX)

    def ahead(self) -> set[Path]:
        """Return the tickets of the earlier runs that are still unanswered."""
        self._ahead = set(filter(_is_held, self._ahead))
        return self._ahead

    def abandon(self) -> None:
        """Tell the others that this run is overdue, and may never end."""
        with contextlib.suppress(FileNotFoundError):  # it has been answered
            os.truncate(self._path, 1)

    def release(self) -> None:
        Path(self._path).unlink(missing_ok=True)
        os.close(self._descriptor)


@contextlib.contextmanager
def next_in_line(url: str) -> Iterator[Ticket]:
    """Take a ticket for a run that is to be sent within this block.

    No other run joins the line meanwhile, so the order is true.
    """
    server = hashlib.sha256(urlsplit(url).netloc.encode()).hexdigest()[:16]
    folder = Path(tempfile.gettempdir()) / f"mfhpc-umbridge-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    lock = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield Ticket(folder, server)
    finally:
        os.close(lock)


def is_abandoned(ticket: Path) -> bool:
    try:
        return ticket.stat().st_size > 0
    except FileNotFoundError:
        return False


def _is_held(ticket: Path) -> bool:
    """Return whether a ticket's run is unanswered, and delete a ticket whose worker has died."""
    try:
        with ticket.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        return False
    ticket.unlink(missing_ok=True)  # its worker has died
    return False
