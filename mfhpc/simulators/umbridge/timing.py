"""Times a run from when the server can have begun it, and not from when it was sent."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from functools import cache
from http import HTTPStatus
from pathlib import Path

from mfhpc.errors import CampaignError
from mfhpc.simulators.process.clock import TICK_SECONDS, RunningClock
from mfhpc.simulators.umbridge.line import is_abandoned, next_in_line
from mfhpc.text import format_duration

Answer = tuple[int, str]  # the status and the body
Post = Callable[[Iterator[bytes], int], Answer]  # sends a body of this length, and waits for ever

_POLL_SECONDS = 0.05
_SENDING_SECONDS = 1.0  # the longest that one run keeps others from being sent
# How long to wait behind runs that have timed out: in timeouts, and at the least.
_PATIENCE, _LEAST_PATIENCE_SECONDS = 10, 30.0


class _Request:
    """One run that is sent to the server on a thread, with its ticket.

    It stays open after a timeout, since only its answer shows that the server is free.
    """

    def __init__(self, url: str, post: Post, body: bytes, timed: bool) -> None:
        self.answer: Future[Answer] = Future()
        self._sent = threading.Event()
        with next_in_line(url) as self.ticket:
            threading.Thread(target=self._send, args=(post, body), daemon=True).start()
            self._sent.wait(_SENDING_SECONDS if timed else 0)
        self._sent.wait()

    def _send(self, post: Post, body: bytes) -> None:
        def chunks() -> Iterator[bytes]:
            yield body
            self._sent.set()

        try:
            try:
                answer = post(chunks(), len(body))
            finally:
                self._sent.set()
                self.ticket.release()
        except Exception as error:
            self.answer.set_exception(error)
        else:
            self.answer.set_result(answer)

    def is_answered(self, within: float) -> bool:
        """Wait up to `within` seconds for the answer, and return whether it has come."""
        clock = RunningClock()  # the server may be in our job, and suspended with it
        end = clock.now() + within
        while not self.answer.done() and (left := end - clock.now()) > 0:
            wait([self.answer], min(left, TICK_SECONDS))
        return self.answer.done()


class Timer:
    """Times a worker's runs on one server, and keeps what they have shown of that server."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._passed: set[Path] = set()  # runs beside which the server has had room for another
        self._good: tuple[bytes, float] | None = None  # a run that was answered, and its timeout

    def run(self, post: Post, body: bytes, timeout: float | None) -> Answer:
        """Send a run, and return its answer.

        Raise `TimeoutError` if the run takes too long, and `CampaignError` if it cannot begin.
        """
        request = _Request(self._url, post, body, timed=timeout is not None)
        try:
            if timeout is not None:
                self._await_turn(request, post, timeout)
                if not request.is_answered(timeout):
                    raise TimeoutError
            answer = request.answer.result()
        finally:
            request.ticket.abandon()
        if answer[0] == HTTPStatus.OK:  # a refusal may have gone past the line
            self._passed = request.ticket.ahead()
            self._good = (body, timeout) if timeout else self._good
        return answer

    def _await_turn(self, request: _Request, post: Post, timeout: float) -> None:
        """Wait until the server can have begun the request. Raise if the server is stuck."""
        patience = max(_PATIENCE * timeout, _LEAST_PATIENCE_SECONDS)
        since = time.monotonic()
        while blocking := request.ticket.ahead() - self._passed:
            if request.is_answered(_POLL_SECONDS):
                return
            if not all(map(is_abandoned, blocking)):
                since = time.monotonic()
            elif time.monotonic() - since > patience:
                if self._has_room(post):
                    return
                raise CampaignError(
                    f"The UM-Bridge server at {self._url} is stuck in a run that timed out: it has "
                    f"begun no other for {format_duration(patience)}. Restart it, then run again. "
                    "No other sample was counted as failed for this."
                )

    def _has_room(self, post: Post) -> bool:
        """Send a good run again, and return whether it is answered in time.

        If it is, all the runs that were sent before it have begun.
        """
        if self._good is None:
            return False
        body, timeout = self._good
        probe = _Request(self._url, post, body, timed=True)
        answered = probe.is_answered(timeout)
        probe.ticket.abandon()
        return answered


@cache
def timer(url: str) -> Timer:
    """Return this process's one timer for a server."""
    return Timer(url)
