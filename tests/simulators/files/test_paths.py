import pytest

import mfhpc
from mfhpc.study.description import describe
from tests.simulators.trials import simulate
from tests.support import NORMAL, write


def test_wildcards_in_files_are_expanded_and_tracked(tmp_path):
    for name in ("b.dat", "a.dat", "a.txt", "deep/er/c.dat", "odd[1].txt", "odd1.txt"):
        write(tmp_path / name, name)
    model = mfhpc.Model(abs, directory=tmp_path, cost=1, files=["**/*.dat", "a.dat", "odd[1].txt"])
    study = mfhpc.Study({"a": NORMAL}, {"hf": model}, "mc", 10)
    names = ["a.dat", "b.dat", "deep/er/c.dat", "odd[1].txt"]
    assert study.simulators["hf"].setting.files == tuple(tmp_path / name for name in names)
    assert list(describe(study)["models"]["hf"]["files"]) == names


@pytest.mark.parametrize("key", ["files", "templates"])
def test_a_wildcard_that_matches_nothing_is_refused(tmp_path, key):
    with pytest.raises(mfhpc.StudyError, match=rf"{key}: '\*\.dat' matches nothing"):
        simulate(tmp_path, {"a": 1}, command=["true"], **{key: ["*.dat"]})


@pytest.mark.parametrize("name", ["case", "case/*/*", "case/**", "../case", "../ca*"])
def test_templates_in_a_folder_keep_their_layout(tmp_path, name):
    study = tmp_path / "study"
    study.mkdir()
    write((tmp_path if ".." in name else study) / "case/0/U", "{{a}}\n")
    assert simulate(study, {"a": 3}, command=["cat", "case/0/U"], templates=[name]) == [3]
