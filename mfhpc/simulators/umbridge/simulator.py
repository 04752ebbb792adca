"""Asks a UM-Bridge server for its model's outputs."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from pydantic import Field, field_validator

from mfhpc.errors import CampaignError
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError, Simulator
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.umbridge.client import Client
from mfhpc.text import find_name, suggest


class UmbridgeKeys(Options):
    umbridge: str
    name: str | None = None  # needed if the server has several models
    config: dict[str, Any] = Field(default_factory=dict)
    reconnects: int = Field(6, ge=0)

    @field_validator("umbridge")
    @classmethod
    def _an_address(cls, url: str) -> str:
        parts = urlsplit(url.strip())
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError('must be an address like "http://127.0.0.1:4242"')
        return url.strip()

    @field_validator("config")
    @classmethod
    def _plain(cls, config: dict[str, Any]) -> dict[str, Any]:
        try:
            return json.loads(json.dumps(config, allow_nan=False))
        except (TypeError, ValueError):
            raise ValueError("must hold only text, numbers, lists and tables") from None


class UmbridgeOutput(Options):
    vector: int = Field(0, ge=0)
    index: int | None = Field(None, ge=0)  # needed if the vector has several entries


@dataclass(frozen=True)
class _Served:
    """The model's name on the server, and the sizes of its input vectors."""

    name: str
    input_sizes: list[int]


class Umbridge(Simulator):
    """A model that a UM-Bridge server runs."""

    Keys = UmbridgeKeys
    Output = UmbridgeOutput

    def __init__(self, keys: UmbridgeKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        self._served: _Served | None = None  # asked at the first run, so a study loads without it

    def describe(self) -> dict[str, Any]:
        """Return the keys without `reconnects` or the address.

        A restarted server is often on another node.
        """
        return self.keys.model_dump(mode="json", exclude={"umbridge", "reconnects"})

    def check(self, run: Run) -> None:
        try:
            self._served = self._introduce(Client(self.keys.umbridge, reconnects=0))
        except CampaignError as error:
            raise SimulationError(str(error)) from None

    def simulate(self, run: Run) -> Sequence[float]:
        client = Client(self.keys.umbridge, self.keys.reconnects)
        served = self._served = self._served or self._introduce(client)
        vectors = [part.tolist() for part in np.split(run.x, np.cumsum(served.input_sizes)[:-1])]
        body = {"name": served.name, "input": vectors, "config": self.keys.config}
        answer = client.evaluate(body, self.setting.timeout)
        try:
            picked = [answer[o.vector][o.index or 0] for o in self.setting.outputs.values()]
            values = [math.nan if value is None else float(value) for value in picked]
        except (LookupError, TypeError, ValueError):
            raise no_value("the server's output has the wrong shape", f"{answer!r:.200}") from None
        if not all(map(math.isfinite, values)):
            raise no_value("the server's model gave NaN or infinity")
        return values

    def _introduce(self, client: Client) -> _Served:
        """Find the model on the server, and see that the study fits it."""
        names, given = client.ask("/Info", None, "models"), self.keys.name
        name = names[0] if given is None and len(names) == 1 else find_name(given or "", names)
        if name is None:
            problem = f"has no model '{given}'" if given else "needs the model's `name`"
            raise CampaignError(f"{client.url} {problem}. {suggest(given or '', names)}")
        body, model = {"name": name, "config": self.keys.config}, f"'{name}' at {client.url}"
        inputs = client.ask("/InputSizes", body, "inputSizes")
        if sum(inputs) != len(self.setting.columns):
            raise CampaignError(
                f"{model} takes {sum(inputs)} numbers, in vectors of sizes {inputs}, but the study "
                f"has {len(self.setting.columns)}. Correct [inputs] or `config`."
            )
        sizes = client.ask("/OutputSizes", body, "outputSizes")
        for label, output in self.setting.outputs.items():
            size = sizes[output.vector] if output.vector < len(sizes) else 0
            if not (size == 1 if output.index is None else output.index < size):
                raise CampaignError(
                    f"{model} returns vectors of sizes {sizes}. Choose one number of them for "
                    f"'{label}', with `vector` and `index`, which count from 0."
                )
        return _Served(name, inputs)
