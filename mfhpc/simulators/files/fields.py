"""Writes a number in a format, and within its field where the format gives a width."""

import math
import re

from mfhpc.errors import StudyError
from mfhpc.simulators.base import SimulationError

LEAST_DIGITS = 3  # what eight characters leave of -1.23e-5
_MOST_DIGITS = 17
_NARROWEST_FIELD = 8
_WIDEST = 1000
_LAYOUT = re.compile(r"(?:.?(?P<align>[<>=^]))?[-+ ]?z?#?(?P<width>\d*)[,_]?(?:\.(?P<digits>\d+))?")


class NumberFormat:
    """A Python format specification for a number, such as "12.4e".

    Unless the text is in free format, its width is a limit too: more would shift the next field.
    """

    def __init__(self, style: str, free_format: bool = False, whole: bool = False) -> None:
        """Parse `style`. A `whole` number is written as an integer, unless it asks for decimals."""
        if whole and (plain := _LAYOUT.fullmatch(style)) and plain["digits"] is None:
            style += "" if "z" in style else "d"
        self._style, self._free_format = style, free_format
        layout = _LAYOUT.match(style)
        assert layout
        try:
            if max(int(layout["width"] or 0), int(layout["digits"] or 0)) > _WIDEST:
                raise ValueError
            one = self.plain(1.0)
        except ValueError:
            raise StudyError(f"':{style:.40}' is no number format. Write, say, ':.12e'.") from None
        self.width = int(layout["width"] or 0)
        if self.width < min(len(one), _NARROWEST_FIELD):
            # A width like the 1 of 1.6e is a habit from C, and would hold no number at all.
            self.width = 0
        self.whole = style.endswith(("d", ".0f"))
        self.has_precision = layout["digits"] is not None
        self._left = layout["align"] == "<"

    def plain(self, value: float) -> str:
        """Format a value as Python does, however long the text is."""
        if not self._style.endswith("d"):
            return format(value, self._style)
        if not value.is_integer():
            detail = f"It is {value!r}. Use round() in the placeholder."
            raise SimulationError(f"the value for ':{self._style}' is not a whole number", detail)
        return format(int(value), self._style)

    def fitted(self, value: float) -> str:
        """Format a value, in a shorter form if it would overflow its field or round to zero.

        Raise `SimulationError` if it overflows and no form fits.
        """
        text = self.plain(value)
        if not self.width or not math.isfinite(value):
            return text
        vanished = value != 0 and not self.whole and not re.search("[1-9]", text)
        fits = self._free_format or len(text) <= self.width
        if fits and not vanished:
            return text
        # An integer field takes neither a point nor an exponent.
        if not self.whole and (short := shorten(value, self.width)):
            return short.ljust(self.width) if self._left else short.rjust(self.width)
        if fits:
            return text
        raise SimulationError(
            f"a value does not fit the {self.width} characters of ':{self._style}'",
            f"It is {value!r}. Widen the field, change the unit, or leave out the width if the "
            "solver reads free format.",
        )


def shorten(value: float, width: int) -> str | None:
    """Write a value with the most digits that fit in `width`, or return None if too few do.

    There is always a point: without one, Nastran sees an integer and Fortran implies decimals.
    """
    sign = "-" if value < 0 else ""
    for count in range(min(width, _MOST_DIGITS), 0, -1):
        mantissa, _, power = f"{abs(value):.{count - 1}e}".partition("e")
        rounded = float(f"{mantissa}e{power}")
        if math.isinf(rounded) or (count < LEAST_DIGITS and rounded != abs(value)):
            continue
        digits, before = mantissa.replace(".", ""), int(power) + 1  # before the point
        plain = f"{digits[: max(before, 0)].ljust(before, '0')}.{'0' * -before}"
        forms = [plain + digits[max(before, 0) :]]
        # Moving the point may save a digit of the exponent: 210.5e9, .123e-9.
        forms += [f"{digits[:i]}.{digits[i:]}e{before - i}" for i in (1, *range(count + 1))]
        for form in forms:
            if len(sign + form) <= width:
                return sign + form
    return None
