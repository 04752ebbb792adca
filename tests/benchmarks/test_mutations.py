"""The mutation check and the ablation are too slow for CI. These keep them from going stale."""

import re

import pytest

from benchmarks.ablation import PARTS
from benchmarks.mutations import MISTAKES
from benchmarks.runner import ROOT
from mfhpc.methods.auto.loop import ActiveLearning


@pytest.mark.parametrize("name", MISTAKES)
def test_each_mistake_can_still_be_planted(name):
    mistake = MISTAKES[name]
    compile(mistake.planted(ROOT / "mfhpc"), mistake.file, "exec")
    assert (ROOT / mistake.module).exists()


def test_a_pattern_that_no_longer_applies_is_an_error():
    stale = next(iter(MISTAKES.values()))._replace(right="no such code")
    with pytest.raises(LookupError, match=re.escape("no longer holds `no such code`")):
        stale.planted(ROOT / "mfhpc")


@pytest.mark.parametrize("name", PARTS)
def test_each_part_of_the_ablation_can_still_be_switched_off(name):
    before = ActiveLearning.settings
    with PARTS[name].switched_off():
        assert (ActiveLearning.settings != before) == bool(PARTS[name].settings)
    assert ActiveLearning.settings is before
