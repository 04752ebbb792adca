"""The mutation check is too slow for CI, so these tests at least keep it from going stale."""

import re

import pytest

from benchmarks.mutations import MISTAKES
from benchmarks.runner import ROOT


@pytest.mark.parametrize("name", MISTAKES)
def test_each_mistake_can_still_be_planted(name):
    mistake = MISTAKES[name]
    compile(mistake.planted(ROOT / "mfhpc"), mistake.file, "exec")
    assert (ROOT / mistake.module).exists()


def test_a_pattern_that_no_longer_applies_is_an_error():
    stale = next(iter(MISTAKES.values()))._replace(right="no such code")
    with pytest.raises(LookupError, match=re.escape("no longer holds `no such code`")):
        stale.planted(ROOT / "mfhpc")
