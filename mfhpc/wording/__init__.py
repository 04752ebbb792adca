"""What a result says, in words and figures that the terminal, notebooks and the report share."""

from mfhpc.wording.formats import format_amount, format_probability

__all__ = ["format_amount", "format_probability"]
