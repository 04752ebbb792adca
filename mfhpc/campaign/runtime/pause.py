"""Requests to pause, from signals and from other threads."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_REASONS = {
    signal.SIGINT: "it was interrupted",
    signal.SIGTERM: "it was told to end (SIGTERM)",
    signal.SIGHUP: "its terminal was closed",
    signal.SIGUSR1: "it was warned of its time limit (SIGUSR1)",
}


class Interrupt(BaseException):
    """Breaks out of a model that runs in this process. A model's `except Exception` lets it by."""


class PauseControl:
    """Holds the request to pause, if there is one.

    A request only sets flags, so that the store is never caught half way.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self.drain = False  # whether runs in flight may finish first
        self.signal: int | None = None  # the one that asked for the pause
        self.heard: int | None = None  # the same, but also if it asked only for a drain
        self.interruptible = False
        self._listening = False

    def pause(self, reason: str, drain: bool = False) -> None:
        """Ask for a pause: at once, or with `drain` after the runs in flight.

        It may be called from any thread.
        """
        if self.reason is None or (self.drain and not drain):
            self.drain, self.reason = drain, reason
            if self._listening and self.interruptible and not drain:
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    def hand_over(self, reason: str) -> None:
        """Drain, so that another job goes on. Its supervisor takes that as it does a warning."""
        if self.reason is None:
            self.heard = signal.SIGUSR1
            self.pause(reason, drain=True)

    @property
    def urgent(self) -> bool:
        return self.reason is not None and not self.drain

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if not self.urgent:
            self.drain, self.reason = number == signal.SIGUSR1, _REASONS[signal.Signals(number)]
            self.heard = number
            self.signal = None if self.drain else number
        if self.urgent and self.interruptible:
            self.interruptible = False
            raise Interrupt

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Turn signals into requests to pause within the block, if this is the main thread."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        # Under nohup, a closed terminal must stay harmless.
        ignored = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        numbers = [number for number in _REASONS if not (ignored and number == signal.SIGHUP)]
        previous = {number: signal.signal(number, self._on_signal) for number in numbers}
        self._listening = True
        try:
            yield
        finally:
            self._listening = False
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
