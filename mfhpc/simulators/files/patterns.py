"""Makes a pattern for a number also find the values that its group is too narrow for.

A group of digits passes over a NaN or a negative number, and an earlier match would be read.
"""

import re

_MISS = "mfhpc_miss"
# Fortran fills a field that overflows with stars. Elsewhere than after = or :, they are a banner.
_MISSED_VALUE = (
    r"[-+]?\b(?i:nan|inf(?:inity)?)\b|(?<!\w)-\.?\d[\d.]*(?:[eEdD][-+]?\d+)?"
    r"|(?:(?<=[=:])|(?<=[=:] ))\*{3,}"
)
_ESCAPE_OR_SET = r"\\.|\[\^?\]?(?:\\.|[^\]\\])*+\]"
_TOKEN = re.compile(rf"{_ESCAPE_OR_SET}|(?P<open>\((?:\?P<|\?)?)|(?P<close>\))", re.DOTALL)
_NO_LABEL = re.compile(rf"{_ESCAPE_OR_SET}|\(\?\w*[:=]", re.DOTALL)
_LABEL = re.compile(r"[^\W\d]|[=:]")
_FLAGS = re.compile(r"^(?:\(\?[a-zA-Z]+\))+")


def with_misses(pattern: str, flags: int) -> re.Pattern[str]:
    """Compile `pattern` so that it also matches where a missed value follows its label."""
    plain = re.compile(pattern, flags)
    if plain.groups and not plain.flags & re.VERBOSE:
        before, after = _around_first_group(_FLAGS.sub("", pattern))
        if _LABEL.search(_NO_LABEL.sub("", before)):  # without one, any word or number would do
            try:
                return re.compile(f"{pattern}|{before}(?P<{_MISS}>{_MISSED_VALUE}){after}", flags)
            except re.error:  # it has further named groups, or its group is in a look-behind
                pass
    return plain


def is_miss(match: re.Match[str]) -> bool:
    """Return whether a match of `with_misses` is a value that the user's own pattern misses."""
    return match.groupdict().get(_MISS) is not None


def _around_first_group(pattern: str) -> tuple[str, str]:
    """Return the parts of a pattern before and after its first capturing group."""
    start, depth = 0, 0
    for token in _TOKEN.finditer(pattern):
        if depth:
            depth += bool(token["open"]) - bool(token["close"])
            if not depth:
                return pattern[:start], pattern[token.end() :]
        elif token["open"] in ("(", "(?P<"):
            start, depth = token.start(), 1
    return "", ""
