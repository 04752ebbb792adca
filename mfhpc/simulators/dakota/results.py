"""Reads Dakota's results file: a `value [label]` for each response, and then derivatives."""

import re
from pathlib import Path
from typing import NamedTuple

from mfhpc.simulators.base import SimulationError
from mfhpc.simulators.files.outputs import no_value
from mfhpc.text import parse_number, read_text, suggest

_RESULTS_BYTES = 2**24
_COMMENT = re.compile(r"^[^\S\n]*+#.*", re.MULTILINE)
_DERIVATIVES = re.compile(r"\[[^\]]*+\]*")
_FAILURE = re.compile(r"^[^\S\n]*+(fail(?:ed|ure)?)[^\S\n]*+$", re.MULTILINE | re.IGNORECASE)
# Such a word is no label, but a number that went wrong: 0,5 or ****, or the end of 1.5 E-03.
_BROKEN_NUMBER = re.compile(r"(?!\d++_?[a-z]{2})[-+\u2212]?[.,]?[\d*]|[de][-+]\d", re.IGNORECASE)


class LabelledValue(NamedTuple):
    """One entry of a results file: a value, and its label if it has one."""

    value: float
    label: str = ""


def read_results(path: Path, responses: list[str], ordered: bool = True) -> list[float]:
    """Return the value of each response.

    `ordered` says that the user gave the responses in the driver's order.
    """
    return [entry.value for entry in match(read_entries(path, responses), responses, ordered, path)]


def read_entries(path: Path, responses: list[str]) -> list[LabelledValue]:
    """Return the values in a results file, without derivatives. Raise if it reports a failure."""
    if path.stat().st_size > _RESULTS_BYTES:
        raise no_value(f"{path.name} is too large", "Write only the responses into it.")
    text = _COMMENT.sub("", read_text(path)).strip()
    # Dakota looks only at the start, and would take an appended FAIL for a label.
    if text[:4].lower() == "fail" or set(_FAILURE.findall(text)) - set(responses):
        raise SimulationError("the driver reported a failed run", f"{path.name} says: {text:.200}")
    if text.rfind("[") > text.rfind("]"):
        raise no_value(f"a bracket in {path.name} is not closed", "See whether it was cut short.")
    entries: list[LabelledValue] = []
    for word in _DERIVATIVES.sub(" ", text).split():
        if (value := _number(word)) is not None:
            entries.append(LabelledValue(value))
        elif entries and not entries[-1].label and not _BROKEN_NUMBER.match(word):
            entries[-1] = LabelledValue(entries[-1].value, word)
        else:
            detail = f"It is {word!r:.200}. Write one `value [label]` for each response."
            raise no_value(f"an entry of {path.name} is not a number", detail)
    return entries


def _number(word: str) -> float | None:
    try:
        return parse_number(word)
    except ValueError:
        return None


def match(
    entries: list[LabelledValue], responses: list[str], ordered: bool, path: Path
) -> list[LabelledValue]:
    """Return each response's entry: by label if all are there, or else by order, as Dakota does."""
    places: dict[str, list[int]] = {}  # of each label, as it is written
    folded: dict[str, list[int]] = {}
    for place, entry in enumerate(entries):
        places.setdefault(entry.label, []).append(place)
        folded.setdefault(entry.label.casefold(), []).append(place)
    found = [places.get(name) or folded.get(name.casefold(), []) for name in responses]
    labels = [label for label in places if label]
    if all(found):
        return [entries[own[-1]] for own in found]  # a driver may append as it converges
    advice = "List in `responses` all that the driver writes, in its order."
    if len(entries) != len(responses):
        known = f" Its labels are: {', '.join(labels):.500}." if labels else ""
        raise no_value(
            f"{path.name} has {len(entries)} values, not {len(responses)}", advice + known
        )
    # A label that names a response in another place shows that the order is not to be trusted.
    misplaced = any(own and place not in own for place, own in enumerate(found))
    if misplaced or (labels and not ordered and len(entries) > 1):
        name = responses[found.index([])]
        choices = suggest(name, (f"{label:.100}" for label in labels))
        raise no_value(f"{path.name} has no response '{name}'", f"{choices} {advice}")
    return entries
