"""Makes numbers fit their fields. CalculiX cuts off the rest, exponent and all, without a word."""

import contextlib
import math
import re

from mfhpc.simulators.calculix.deck.cards import plain

WIDTH = 20
_NARROW = {"ADJUST": 18, "NEWTONGRAVITY": 10}  # parameters of which even less is read
_MOST_DIGITS = 17
_HARMLESS_CUT = 1e-12  # relative
_LONG_NUMBER = re.compile(rf"(?<![^,\s])[-+.\deEdD]{{{WIDTH + 1},}}+(?![^,\s])")
_LEADING_NUMBER = re.compile(r"[-+]?\d++\.?\d*+(?:[eEdD][-+]?\d++)?")
_TWO_EXPONENTS = re.compile(r"([-+]?[\d.]++)[eE]([-+]?\d{1,3})[eEdD]([-+]?\d{1,3})")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d+$)")  # Fortran reads 1.5-3 as 1.5e-3


def fit(field: str, width: int = WIDTH) -> str:
    """Shorten a number to the `width` that CalculiX reads. Any other field stays as it is."""
    text = "".join(field.split())
    # A negative load in -{{load}} or +{{load}} leaves two signs.
    text = text.removeprefix("--").replace("+-", "-")
    # A tiny load in {{load}}e3 leaves two exponents.
    if scaled := _TWO_EXPONENTS.fullmatch(text):
        text = f"{scaled[1]}e{int(scaled[2]) + int(scaled[3])}"
    with contextlib.suppress(ValueError):
        return _shortened(text, width)
    if (start := _LEADING_NUMBER.match(text)) and start.end() >= width:
        # Cut, {{load}}*2 would pass for a number. CalculiX refuses it if it sees the rest.
        return _shortened(start[0], WIDTH // 2) + text[start.end() :]
    return field


def _shortened(text: str, width: int) -> str:
    value, digits = _number(text), _MOST_DIGITS
    while len(text) > width:
        text, digits = f"{value:.{digits}g}".replace("e-0", "e-").replace("e+", "e"), digits - 1
    return text


def fit_line(line: str) -> str:
    """Fit each number of a card or a data line whose placeholders have been filled."""
    return ",".join(_fit_field(field, mend_only=False) for field in line.split(","))


def mend_card(line: str) -> str:
    """Shorten only those numbers of a card whose value would change if they were cut off."""
    return ",".join(_fit_field(field, mend_only=True) for field in line.split(","))


def mend_data(text: str) -> str:
    """Shorten only those numbers of data lines whose value would change if they were cut off.

    Mesh generators write numbers such as 6.123233995736766e-17.
    """
    return _LONG_NUMBER.sub(lambda number: _fit_field(number[0], mend_only=True), text)


def _fit_field(field: str, mend_only: bool) -> str:
    name, equals, value = field.rpartition("=")
    width = _NARROW.get(plain(name), WIDTH)
    if mend_only and _survives_cut(plain(value), width):
        return field
    return name + equals + fit(value, width)


def _survives_cut(text: str, width: int) -> bool:
    """Return whether the first `width` characters give nearly the same value as the whole text."""
    with contextlib.suppress(ValueError):
        return len(text) <= width or math.isclose(
            _number(text[:width]), _number(text), rel_tol=_HARMLESS_CUT
        )
    return False


def _number(text: str) -> float:
    return float(_BARE_EXPONENT.sub("e", text).lower().replace("d", "e"))
