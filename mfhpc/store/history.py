"""What a campaign has on record besides its rows: steps, decisions, names and events."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

from mfhpc.store.records import Record


class History:
    """The records other than rows, sorted by their kind."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.steps: dict[str, dict[str, Any]] = {}  # name -> id, model, size, after
        self.names: dict[str, list[str]] = {"worker": [], "reason": []}  # what rows refer to
        self.events: list[dict[str, Any]] = []
        self._decisions: dict[str, Record] = {}
        for record in records:
            note = record.note
            match note["kind"]:
                case "step":
                    self.steps[note["name"]] = note
                case "decision":
                    self._decisions[note["name"]] = record
                case "name":
                    self.names[note["of"]].append(note["text"])
                case _:
                    self.events.append(note)

    def decided(self, name: str) -> bool:
        return name in self._decisions

    def decision(self, name: str) -> Any:
        return unpack_decision(self._decisions[name])


def pack_decision(name: str, value: Any) -> Record:
    """Return the record of a decision.

    `value` is made of numbers, text, lists, dicts and numeric arrays.
    """
    blobs = bytearray()

    def stow(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        if not isinstance(item, np.ndarray) or item.dtype.kind not in "biuf":
            raise TypeError(f"decision {name} holds {item!r}, which cannot be recorded")
        place = {"__array__": item.dtype.str, "shape": item.shape, "offset": len(blobs)}
        blobs.extend(item.tobytes())
        return place

    text = json.dumps(value, default=stow)
    return Record({"kind": "decision", "name": name, "value": text}, bytes(blobs))


def unpack_decision(record: Record) -> Any:
    """Return the value in a record that `pack_decision` made."""

    def fetch(item: dict[str, Any]) -> Any:
        if "__array__" not in item:
            return item
        count = int(np.prod(item["shape"]))
        flat = np.frombuffer(record.data, item["__array__"], count, item["offset"])
        return flat.reshape(item["shape"]).copy()

    return json.loads(record.note["value"], object_hook=fetch)
