"""Progress on standard error: a live panel on a terminal, plain lines elsewhere."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

from mfhpc.store.status import Progress
from mfhpc.wording.progress import progress_rows

Show = Callable[[Progress], None]


@contextlib.contextmanager
def display() -> Iterator[Show]:
    """Show log messages within the block, and yield a function that shows progress."""
    logger, handler = logging.getLogger("mfhpc"), _Notices()
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with _panel() if sys.stderr.isatty() else contextlib.nullcontext(_Lines()) as show:
            yield show
    finally:
        logger.removeHandler(handler)


class _Notices(logging.Handler):
    """Prints log messages on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            print(record.getMessage(), file=sys.stderr, flush=True)


class _Lines:
    """Prints progress as plain lines, ever less often, so that a log of days stays short."""

    def __init__(self) -> None:
        self._due = 0.0

    def __call__(self, progress: Progress) -> None:
        if progress.elapsed < self._due:
            return
        self._due = progress.elapsed + min(max(2, progress.elapsed / 5), 600)
        text = " | ".join(f"{label} {text}" for label, text in progress_rows(progress)[:7])
        with contextlib.suppress(OSError):  # a closed pipe must not end a campaign
            print(f"[{time.strftime('%H:%M:%S')}] {text}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _panel() -> Iterator[Show]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def show(progress: Progress) -> None:
        table = Table.grid(padding=(0, 2))
        for label, text in progress_rows(progress):
            table.add_row(Text(label, "dim"), Text(text, "bold" if label == "estimate" else ""))
            if label == "budget":
                table.add_row("", ProgressBar(progress.total or 1, progress.result.spent, width=40))
        with contextlib.suppress(OSError):
            live.update(table, refresh=True)

    with Live(console=Console(stderr=True), auto_refresh=False, transient=True) as live:
        yield show
