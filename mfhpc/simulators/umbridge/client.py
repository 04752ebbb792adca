"""Speaks UM-Bridge 1.0 over HTTP, and tells a server's trouble from a model's."""

import http.client
import ipaddress
import json
import re
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any
from urllib.parse import urlsplit

from mfhpc.errors import CampaignError
from mfhpc.simulators.base import SimulationError, Status
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.umbridge.timing import Answer, timer
from mfhpc.text import format_duration

_ANSWER_BYTES = 2**28
_QUESTION_SECONDS = 30.0  # for a request that runs no model
_FIRST_WAIT, _LONGEST_WAIT = 0.5, 30.0
_BUSY, _GATEWAY = (429, 503), (502, 504)


class _Unreachable(Exception):
    """The request did not get to the model."""


class _Unanswered(Exception):
    """The request may have got to the model, but no answer came."""


class Client:
    """Sends requests to one server, and tries again up to `reconnects` times."""

    def __init__(self, url: str, reconnects: int) -> None:
        self.url, self.reconnects = url.rstrip("/"), reconnects

    def ask(self, path: str, body: dict[str, Any] | None, field: str) -> Any:
        """Send a request that runs no model, and return one field of the answer."""
        data = b"" if body is None else json.dumps(body).encode()
        send = partial(self._request, path, data or None, len(data), _QUESTION_SECONDS)
        status, text = self._insist(send, (_Unreachable, _Unanswered))
        answer = _parse(text)
        if status != 200 or field not in answer:
            raise CampaignError(
                f"{self.url}{path} answered {status}: {_message(text)}. "
                "Check the address and `config`, and that this is a UM-Bridge server."
            )
        return answer[field]

    def evaluate(self, body: dict[str, Any], timeout: float | None) -> Any:
        """Run the model once, and return its output vectors.

        Raise `SimulationError` if the fault is the sample's, and `CampaignError` if it is the
        server's.
        """
        post = partial(self._request, "/Evaluate")
        send = partial(timer(self.url).run, post, json.dumps(body).encode(), timeout)
        try:
            status, text = self._insist(send, (_Unreachable,))
        except (_Unanswered, TimeoutError) as silence:
            # It says something of this sample only if the server is alive, or comes back.
            self.ask("/Info", None, "models")
            if isinstance(silence, TimeoutError) and timeout:
                reason = f"timed out after {format_duration(timeout)}"
                raise SimulationError(reason, status=Status.TIMEOUT) from None
            raise SimulationError("the server dropped the run", status=Status.KILLED) from None
        if 300 <= status < 500:
            raise CampaignError(
                f"The UM-Bridge server at {self.url} refused a run ({status}): {_message(text)}. "
                "Repair that, then run again."
            )
        answer = _parse(text)
        if status != 200 or "error" in answer:
            reason = f"the server's model failed: {_message(text)}"
            raise SimulationError(reason, "The server's log may say more.")
        if "output" not in answer:
            raise no_value("the server's answer has no output", f"It is {text!r:.200}.")
        return answer["output"]

    def _insist(self, send: Callable[[], Answer], passing: tuple[type[Exception], ...]) -> Answer:
        """Call `send`, and try again with growing waits after one of the `passing` errors."""
        for attempt in range(self.reconnects + 1):
            if attempt:
                time.sleep(min(_FIRST_WAIT * 2.0 ** min(attempt - 1, 20), _LONGEST_WAIT))
            try:
                return send()
            except passing as error:
                trouble = error
        raise CampaignError(
            f"The UM-Bridge server at {self.url} does not answer ({trouble}). Start it or correct "
            "the address, then run again. No sample was counted as failed for this."
        )

    def _request(
        self,
        path: str,
        data: bytes | Iterable[bytes] | None,
        size: int,
        timeout: float | None = None,
    ) -> Answer:
        headers = {"Content-Type": "application/json"}
        headers |= {"Content-Length": str(size)} if size else {}
        request = urllib.request.Request(self.url + path, data, headers)
        try:
            try:
                response = _opener(_is_loopback(self.url)).open(request, timeout=timeout)
            except urllib.error.HTTPError as refusal:
                response = refusal
            with response:
                status, text = response.status, response.read(_ANSWER_BYTES)
                if response.length:  # reading up to a limit does not notice a body cut short
                    raise http.client.IncompleteRead(b"", response.length)
        except urllib.error.URLError as error:
            raise _Unreachable(error.reason) from error
        except (OSError, http.client.HTTPException) as error:
            raise _Unanswered(error) from error
        if status in _BUSY + _GATEWAY:
            raise (_Unreachable if status in _BUSY else _Unanswered)(f"status {status}")
        return status, text.decode(errors="replace")


@cache
def _opener(direct: bool) -> urllib.request.OpenerDirector:
    return urllib.request.build_opener(urllib.request.ProxyHandler({} if direct else None))


def _is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _parse(text: str) -> dict[str, Any]:
    """Return the JSON object in an answer, or an empty one if there is none."""
    # The Python server writes nan and inf as Python does, which is not JSON.
    for attempt in (text, re.sub(r"-?\b(nan|inf)\b", "NaN", text)):
        try:
            answer = json.loads(attempt)
        except ValueError:
            continue
        return answer if isinstance(answer, dict) else {}
    return {}


def _message(text: str) -> str:
    """Return the server's error message, on one short line."""
    error = _parse(text).get("error")
    message = error.get("message", error) if isinstance(error, dict) else error or text
    return " ".join(str(message).split())[:300].rstrip(".")
