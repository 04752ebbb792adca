"""Writes Dakota's parameters file."""

from collections.abc import Mapping, Sequence

_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}

Value = int | float | str
Blocks = Mapping[str, Sequence[tuple[str, Value]]]  # the tagged values under each title


def format_parameters(blocks: Blocks, eval_id: int, aprepro: bool) -> str:
    """Return the text of a parameters file, in the standard format or in APREPRO's."""
    titles = _APREPRO_TAGS if aprepro else {title: title for title in _APREPRO_TAGS}
    entries: list[tuple[str, Value]] = []
    for title, block in blocks.items():
        entries += [(titles[title], len(block)), *block]
    entries += [(titles["eval_id"], eval_id), (titles["metadata"], 0)]
    return "".join(_line(tag, value, aprepro) for tag, value in entries)


def _line(tag: str, value: Value, aprepro: bool) -> str:
    text = f"{value:.16e}" if isinstance(value, float) else str(value)
    if not aprepro:
        return f"{text:>43} {tag}\n"
    quoted = f'"{text}"' if isinstance(value, str) else text
    return f"{'':20}{{ {tag:15} = {quoted:>23} }}\n"
