"""The result of a campaign, and its conversion to and from JSON."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

from mfhpc.findings import Findings
from mfhpc.wording.summary import summarise, summarise_in_html


@dataclass(frozen=True)
class Result(Findings):
    """The answer so far. A figure that is not known is NaN or infinite, and null in JSON.

    `Findings` declares the fields.
    """

    def summary(self) -> str:
        """Return the summary that `mfhpc run` prints."""
        return summarise(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary())

    def _repr_html_(self) -> str:
        return summarise_in_html(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as strict JSON values."""
        return plain({f.name: getattr(self, f.name) for f in fields(self)})

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Rebuild a result from what `to_dict` gave, in this release or an earlier one."""
        known = {
            f.name: data[f.name] for f in fields(cls) if f.init and data.get(f.name) is not None
        }
        known["interval"] = tuple(known.get("interval", (0.0, 1.0)))
        if known.get("probability") in (0, 1):
            known["reliability_index"] = math.inf if known["probability"] == 0 else -math.inf
        if "notes" not in known and known["status"] == "finished":
            known["notes"] = [
                "There are no further answers: the release that finished this campaign kept no "
                "weighted sample. Add [questions] or raise the budget, and run it again."
            ]
        return cls(**known)


def plain(value: Any) -> Any:
    """Convert `value` to what strict JSON can hold: no NumPy types, tuples, NaN or infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
