"""A result in words."""

import textwrap

from mfhpc.result import Result
from mfhpc.wording import describe_answer, describe_method, describe_work


def summarise(result: Result, total: float) -> str:
    paragraphs = [*describe_answer(result), *describe_method(result), describe_work(result, total)]
    paragraphs += [f"Warning: {warning}" for warning in result.warnings]
    # A solver's own lines keep their breaks.
    return "\n".join(
        text
        if "\n" in text
        else textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)
        for text in paragraphs
    )
