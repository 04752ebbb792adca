import re
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfhpc
from mfhpc.simulators import SimulationError
from mfhpc.simulators.files import scanning
from mfhpc.simulators.process import folders
from mfhpc.simulators.process.folders import RunFolders
from tests.simulators.trials import simulate
from tests.support import NORMAL


@given(st.lists(st.sampled_from(["\n", "u=1.5e-3 ", "\nu=27\n", "uu ", "x" * 9]), max_size=60))
def test_chunks_change_no_match(tmp_path_factory, pieces):
    path, text = tmp_path_factory.getbasetemp() / "chunks.log", "".join(pieces)
    path.write_text(text, "utf-16", newline="\r\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scanning, "_CHUNK", 16)
        patch.setattr(scanning, "_LONGEST_MATCH", 10)
        for pattern in (re.compile(r"^u=\S+", re.MULTILINE), re.compile(r"[\d.e-]+")):
            assert [match[0] for match in scanning.matches(path, pattern)] == pattern.findall(text)


def pad(size):
    """Shell words that lengthen the log by a hole, which costs no disk."""
    return f"truncate -s +{size} stdout.log; exec >> stdout.log; echo"


@pytest.fixture
def memory():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


def test_gigabytes_of_output_fill_neither_memory_nor_the_kept_folder(tmp_path, memory):
    script = f"echo start; {pad('3G')}; echo 7"
    assert simulate(tmp_path, {"a": 1}, command=["sh", "-c", script]) == [7]
    with pytest.raises(SimulationError, match="last words") as raised:
        simulate(tmp_path, {"a": 1}, command=["sh", "-c", f"{script}; echo last words; exit 1"])
    assert len(str(raised.value)) < 10_000
    assert (tmp_path / "runs/failed/run/stdout.log").stat().st_size < 3 * 2**20
    assert memory() < 50e6


def test_the_last_match_is_found_in_the_middle_of_a_huge_log(tmp_path, memory):
    script = f"echo u = 1; {pad('80M')}; echo u = 2; {pad('80M')}"
    output = {"pattern": r"u = (\S+)"}
    assert simulate(tmp_path, {"a": 1}, command=["sh", "-c", script], output=output) == [2]
    assert memory() < 50e6


def test_the_number_of_files_does_not_grow_with_the_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "MAX_FAILED_FOLDERS", 3)
    script = "touch a b c; case {{a}} in -*) exit 1;; esac; echo 1"
    model = mfhpc.Model(command=["sh", "-c", script], cost=1, give_up_after=0)
    left, clear = [], RunFolders.clear

    def count_before_the_last_sweep(self, model=""):
        left.append(sum(path.is_file() for path in self.root.rglob("*")))
        clear(self, model)

    monkeypatch.setattr(RunFolders, "clear", count_before_the_last_sweep)
    counts = []
    for budget in (20, 120):
        result = mfhpc.run(mfhpc.Study({"a": NORMAL}, {"hf": model}, "mc", budget), tmp_path)
        counts.append(sum(path.is_file() for path in tmp_path.rglob("*")))
    assert result.errors["hf"] > 30
    assert counts[0] == counts[1]
    assert left == [15, 15]
